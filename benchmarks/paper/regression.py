"""Multivariate regression: the paper's path at four noise levels, and an optimum on real data."""

from itertools import pairwise

import numpy as np

import bigtrace
from benchmarks.common import table, verdict
from benchmarks.paper.setting import GEOMETRIES, Setting

OBSERVATIONS, TRAINING, PREDICTORS, RESPONSES, RANK = 5000, 3500, 120, 100, 5
RANK_MAX = 30
# For each signal-to-noise ratio, the paper's test RMSE, rank and λ.
PAPER = {
    0.1: (0.192, 15, 1.16),
    1: (0.071, 22, 0.109),
    1e3: (0.012, 5, 0.005),
    1e8: (7.87e-3, 5, 0.002),
}
# The optimum of ‖Y − XW‖² + λ‖W‖_* on the yeast data, with a relative duality gap under 1e-7.
YEAST_LAM, YEAST_RANK, YEAST_OBJECTIVE, YEAST_MARGIN = 60.0, 9, 1752.637611, 1e-7


def noise_levels(setting: Setting) -> list[str]:
    rng, ratio = np.random.default_rng(0), 0.5 if setting.quick else 0.95
    X = rng.standard_normal((OBSERVATIONS, PREDICTORS))
    Y = X @ rng.standard_normal((PREDICTORS, RANK)) @ rng.standard_normal((RANK, RESPONSES))
    noise, size = rng.standard_normal((TRAINING, RESPONSES)), np.sqrt(np.mean(Y**2))
    options = {"lam_max": 10, "lam_min": 1e-5, "ratio": ratio, "rank_max": RANK_MAX, "threads": 1}
    results, rows, best = {}, [], []
    for snr, theirs in PAPER.items():
        data, held_out = (
            (X[:TRAINING], Y[:TRAINING] + size / snr * noise),
            (X[TRAINING:], Y[TRAINING:]),
        )
        results[snr] = result = bigtrace.regress_path(
            *data, scaled=True, validation=held_out, **options
        )
        proved = [t for t, point in zip(result.trials, result.points, strict=True) if point.optimal]
        best.append(trial := min(proved, key=lambda t: t.validation_rmse))
        certified = f"{len(proved)} of {len(result)}"
        ours = trial.validation_rmse / size, trial.rank, trial.lam
        paired = [figure for pair in zip(ours, theirs, strict=True) for figure in pair]
        rows.append([f"{snr:g}", certified, result.iterations, *paired])
    falling = all(
        a.lam > b.lam and a.validation_rmse > b.validation_rmse for a, b in pairwise(best)
    )
    header = ["Signal to noise", "Certified", "Iterations", "Best test error", "Paper"]
    text = [
        "## Regression",
        f"{PREDICTORS} predictors, {RESPONSES} responses, rank {RANK}, one split of {OBSERVATIONS} "
        f"observations, λ from 10 to 1e-5 by {ratio}. A path ends, on a point that is not "
        f"certified, where it needs a rank above {RANK_MAX}. The paper's table does not follow "
        "from its stated ratio, so only its shape is a target. Here the noise and the test RMSE "
        "are both relative to the responses' root mean square. The best error and its λ should "
        f"fall with the noise: {verdict(falling)}.",
        table([*header, "Its rank", "Paper", "Its λ", "Paper"], rows),
    ]
    with setting.plot("regression", 2, text) as (errors, ranks):
        for snr, result in results.items():
            lams, label = [trial.lam for trial in result.trials], f"signal to noise {snr:g}"
            errors.loglog(lams, [t.validation_rmse / size for t in result.trials], label=label)
            ranks.semilogx(lams, [trial.rank for trial in result.trials], label=label)
        errors.set(xlabel="λ", ylabel="relative test RMSE")
        ranks.set(xlabel="λ", ylabel="rank")
    return text


def yeast(setting: Setting) -> list[str]:
    title = "## Yeast"
    if setting.yeast is None:
        return [title, "Skipped: give the folder of x.csv and y.csv with `--yeast DIR`."]
    files, rows = [setting.yeast / name for name in ("x.csv", "y.csv")], []
    for geometry in GEOMETRIES:
        proof = bigtrace.regress(*files, lam=YEAST_LAM, geometry=geometry, threads=1).certificate
        error = abs(proof.objective / YEAST_OBJECTIVE - 1)
        met = verdict(proof.optimal and proof.rank == YEAST_RANK and error <= YEAST_MARGIN)
        rows.append([geometry, proof.rank, f"{proof.objective:.6f}", error, proof.iterations, met])
    return [
        title,
        f"λ = {YEAST_LAM:g}, no intercept. The target is rank {YEAST_RANK} and the objective "
        f"{YEAST_OBJECTIVE}, within {YEAST_MARGIN:g} of itself.",
        table(["Geometry", "Rank", "Objective", "Difference", "Iterations", "Target"], rows),
    ]
