"""The 100 × 100 example at single λ and along its path, and a path on real ratings."""

from itertools import product
from statistics import mean

import numpy as np

import bigtrace
from benchmarks.common import medians, table, timed, verdict
from benchmarks.paper.setting import GEOMETRIES, Instance, Setting

RANK = 10
# For each λ, the paper's relative error and iterations.
PAPER = {10: (6.33e-2, 113), 1e-2: (7.42e-5, 120), 1e-5: (7.11e-8, 119), 1e-8: (6.89e-11, 123)}
ERROR_MARGIN = 0.2
PATH_POINTS, PATH_ITERATIONS = 270, 766
RATINGS_POINTS, RATINGS_LAM = 20, 30.0


def _example(setting: Setting, seed: int) -> Instance:
    return setting.instance(100, 100, RANK, entries=8000, seed=seed)


def table_of_errors(setting: Setting) -> list[str]:
    instances, rows = [_example(setting, seed) for seed in setting.seeds], []
    for geometry, (lam, (their_error, their_iterations)) in product(GEOMETRIES, PAPER.items()):
        models = [instance.fit(lam, geometry) for instance in instances]
        error = mean(i.error(i.factors_of(m)) for i, m in zip(instances, models, strict=True))
        proofs = [model.certificate for model in models]
        iterations, ranks = mean(p.iterations for p in proofs), {p.rank for p in proofs}
        close = abs(error / their_error - 1) <= ERROR_MARGIN
        row = [geometry, f"{lam:g}", _listed(ranks), f"{error:.2e}", f"{their_error:.2e}"]
        row += [float(iterations), their_iterations, mean(p.seconds for p in proofs)]
        row += [max(p.relative_gap for p in proofs), _listed({p.status for p in proofs})]
        rows.append([*row, verdict(close and ranks == {RANK} and iterations <= their_iterations)])
    header = ["Geometry", "λ", "Rank", "Error", "Paper", "Iterations", "Paper", "Seconds"]
    text = [
        "## Recovery",
        f"100 × 100, rank {RANK}, 80% observed, mean of {len(instances)}. The target is rank "
        f"{RANK} and a relative error within {ERROR_MARGIN:.0%} of the paper's, in no more "
        "iterations.",
        table([*header, "Largest gap", "Status", "Target"], rows),
    ]
    with setting.plot("recovery", 2, text) as (costs, growth):
        for geometry in GEOMETRIES:
            history = instances[0].fit(1e-5, geometry).history
            steps = [step.iteration for step in history]
            costs.semilogy(steps, [step.cost for step in history], ".-", label=geometry)
            growth.plot(steps, [step.rank for step in history], ".-", label=geometry)
        costs.set(xlabel="iteration", ylabel="cost at the stage's λ", title="Down to λ = 1e-5")
        growth.set(xlabel="iteration", ylabel="rank")
    return text


def path(setting: Setting) -> list[str]:
    store, ratio = _example(setting, 0).store, 0.5 if setting.quick else 0.95
    grid = {"lam_max": 1e3, "lam_min": 1e-3, "ratio": ratio}
    rows, results = [], {}
    for geometry, predictor in product(GEOMETRIES, (False, True)):
        options = {"geometry": geometry, "predictor": predictor, "threads": 1, **grid}
        seconds, result = timed(lambda options=options: bigtrace.path(store, **options))
        results[geometry, predictor] = result
        certified = sum(point.optimal for point in result.points)
        most = min(PATH_ITERATIONS, results[geometry, False].iterations - 1)
        met = verdict(certified == len(result) == PATH_POINTS and result.iterations <= most)
        row = [geometry, "yes" if predictor else "no", len(result), certified, result.iterations]
        row += [sum(point.hessian_passes for point in result.points), seconds]
        rows.append([*row, met if predictor and not setting.quick else ""])
    rows.append(["the paper", "yes", PATH_POINTS, PATH_POINTS, PATH_ITERATIONS, "", "", ""])
    header = ["Geometry", "Predictor", "Points", "Certified", "Iterations", "Hessian products"]
    text = [
        "## The regularisation path",
        f"The same matrix, λ from 1e3 to 1e-3 by {ratio}. The target is all {PATH_POINTS} points "
        "certified, in no more iterations than the paper's and fewer than without the predictor.",
        table([*header, "Seconds, with saving", "Target"], rows),
    ]
    with setting.plot("path", 3, text) as (ranks, gaps, misses):
        for (geometry, predictor), result in results.items():
            points = result.points
            lams = [point.lam for point in points]
            starts = [result.model(k).history[0].cost for k in range(len(result))]
            inaccuracy = np.subtract(starts, [point.objective for point in points])
            label = f"{geometry}, {'predictor' if predictor else 'warm restart'}"
            # A start that is certified as it stands has no inaccuracy to draw.
            misses.loglog(lams, np.where(inaccuracy > 0, inaccuracy, np.nan), ".", label=label)
            if predictor:
                ranks.semilogx(lams, [point.rank for point in points], label=geometry)
                gaps.loglog(lams, [point.relative_gap for point in points], ".", label=geometry)
        ranks.set(xlabel="λ", ylabel="rank")
        gaps.set(xlabel="λ", ylabel="relative duality gap")
        misses.set(xlabel="λ", ylabel="cost at the start − at the end", title="Inaccuracy")
    return text


def movielens(setting: Setting) -> list[str]:
    title = "## A path on MovieLens 100K"
    if setting.movielens is None:
        return [title, "Skipped: give the ratings with `--movielens FILE`."]
    store = bigtrace.ingest(setting.movielens, setting.scratch / "movielens.zarr")
    count = 4 if setting.quick else RATINGS_POINTS
    # One point, at the least λ with rank 0.
    top = bigtrace.path(store, ratio=1e-9, threads=1).points[0].lam
    grids = [RATINGS_LAM / 0.95 ** np.arange(count)[::-1], np.geomspace(top, RATINGS_LAM, count)]
    rows = [_against_cold(store, lams.tolist(), 1 if setting.quick else 3) for lams in grids]
    header = ["λ", "Certified", "Path, s", "Cold, s", "Hessian products", "Cold", "Time ratio"]
    return [
        title,
        f"{count} points, each saved, against {count} cold fits that are not saved. The grids have "
        "the default ratio, and start at λ_max. The target is at most half the time.",
        table([*header, "Target"], rows),
    ]


def _against_cold(store: bigtrace.Store, lams: list[float], repeats: int) -> list[object]:
    proofs = {}

    def walk() -> None:
        proofs["path"] = bigtrace.path(store, lams=lams, threads=1).points

    def cold() -> None:
        proofs["cold"] = [bigtrace.fit(store, lam=lam, threads=1).certificate for lam in lams]

    seconds = medians({"path": walk, "cold": cold}, repeats)
    ratio, certified = seconds["path"] / seconds["cold"], sum(p.optimal for p in proofs["path"])
    products = [sum(proof.hessian_passes for proof in each) for each in proofs.values()]
    met = verdict(ratio <= 0.5 and certified == len(lams))
    return [f"{lams[0]:.4g} to {lams[-1]:g}", certified, *seconds.values(), *products, ratio, met]


def _listed(values: set[object]) -> str:
    return ", ".join(sorted(map(str, values)))
