"""Warnings that a fit will be of little use although it is optimal, and what to run instead.

A certificate says that the problem was solved, not that it was the right problem. These checks
read a sample of the entries, so they cost next to nothing beside the solve.
"""

from typing import Any

import numpy as np

from bigtrace.certificate import CUT_SHORT
from bigtrace.errors import DiagnosticWarning, warn
from bigtrace.fitting.diagnostics_groups import large_groups
from bigtrace.fitting.problems import implicit
from bigtrace.fitting.problems.settings import Problem
from bigtrace.model import Model
from bigtrace.spelling import option
from bigtrace.store import Store

# The sample of values: this many entries at random from each of this many evenly spaced chunks.
SAMPLE_CHUNKS, SAMPLE_PER_CHUNK = 4, 50_000
# Fewer entries than this show no pattern worth a warning.
MIN_ENTRIES = 20
# Numbers that people write in place of a blank.
PLACEHOLDERS = (0, -1, -9, 99, -99, 999, -999, 9999, -9999)
# A placeholder is suspect if it has this share of the entries, and lies this many of the other
# values' standard deviations from their mean. Ratings lie about three from zero, and counts one.
SUSPECT_SHARES_AND_DISTANCES = ((0.15, 2.0), (0.005, 10.0))
# In counts, the value next to 0 has at least this share of the rest. In ratings it is rare.
MAX_NEIGHBOUR_SHARE = 0.4
# A table this full, with this share of zeros, was most likely padded with them.
FULL_DENSITY, PADDED_SHARE = 0.99, 0.9
# With this many distinct ids for each entry, a column of ids is more likely a measurement.
UNIQUE_ID_SHARE = 0.9
# On real ratings, a fit whose predictions average this many standard deviations nearer to zero
# than the values do has about the held-out error of the plain mean.
MAX_SHRINKAGE = 0.4
# Whole numbers look like counts of events if this many of them fill less than this share of the
# cells, and the largest hundredth has this share of their variance. Ratings have under a fifth.
MIN_COUNTS, MAX_COUNT_DENSITY, TAIL_VARIANCE = 1000, 0.2, 0.5


def check_data(store: Store, problem: Problem) -> None:
    """Warn of entries that the squared loss cannot learn from, before the solve."""
    low, high = store.value_range
    if problem.loss is not None or problem.implicit or low == high or store.entries < MIN_ENTRIES:
        return
    # Features relate rows and columns that no entry does.
    described = problem.row_features is not None or problem.col_features is not None
    structure = None if described else _unique_ids(store) or _unconnected(store)
    values = _placeholders(store) or (_counts(store) if problem.implicit is None else None)
    for message in filter(None, (values, structure)):
        warn(message, DiagnosticWarning)


def check_model(model: Any, store: Store | None, given_lam: bool) -> None:
    """Warn of a finished model that predicts poorly. `store` is None for a regression."""
    if model.certificate.status in CUT_SHORT:
        return
    message = _rank_zero(model) if given_lam and model.rank == 0 else None
    if message is None and store is not None and model.loss == "squared" and not model.implicit:
        message = _one_value(store) or _shrunk(model, store)
    if message is not None:
        warn(message, DiagnosticWarning)


def explain_ending(model: Any, *, resumable: bool = False) -> str:
    """The certificate's explanation, in the terms of the model's kind of problem."""
    if getattr(model, "implicit", False) and model.certificate.status == "rank_limit":
        return implicit.explain(model)
    return model.certificate.explain(resumable=resumable)


def _sample(store: Store) -> np.ndarray:
    last = (store.entries - 1) // store.chunk_length
    parts, random = [], np.random.default_rng(0)
    for index in np.unique(np.linspace(0, last, SAMPLE_CHUNKS).astype(int)):
        values = store.chunk(int(index)).values
        if len(values) > SAMPLE_PER_CHUNK:
            values = values[random.integers(len(values), size=SAMPLE_PER_CHUNK)]
        parts.append(values.astype(np.float64))
    return np.concatenate(parts)


def _placeholders(store: Store) -> str | None:
    full = store.entries >= FULL_DENSITY * store.rows * store.cols
    suspects = {value for value in store.value_range if value in PLACEHOLDERS}
    if full:
        suspects.add(0.0)
    values = _sample(store) if suspects else np.empty(0)
    for suspect in sorted(suspects):
        share, others = np.mean(values == suspect), values[values != suspect]
        if not share or len(others) < MIN_ENTRIES or _stands_with(suspect, share, others, full):
            continue
        return (
            f"{share:.0%} of the values are {suspect:g}, and they are fitted as observations; "
            f"if {suspect:g} stands for a blank, read the data with "
            f"{option('missing', int(suspect))}"
        )
    return None


def _stands_with(suspect: float, share: float, others: np.ndarray, full: bool) -> bool:
    """Whether a value looks like one more point on the scale of the others."""
    levels, counts = np.unique(others, return_counts=True)
    if len(levels) < 3:
        return True
    if suspect == 0 and full and share >= PADDED_SHARE:
        return False
    if counts[np.abs(levels - suspect).argmin()] >= MAX_NEIGHBOUR_SHARE * len(others):
        return True
    distance, spread = abs(others.mean() - suspect), others.std()
    return not any(
        share >= least and distance >= far * spread for least, far in SUSPECT_SHARES_AND_DISTANCES
    )


def _counts(store: Store) -> str | None:
    sparse = MIN_COUNTS <= store.entries < MAX_COUNT_DENSITY * store.rows * store.cols
    if not sparse or store.value_range[0] < 0:
        return None
    values = np.sort(_sample(store))
    squares = np.square(values - values.mean())
    tail = squares[-len(values) // 100 :].sum()
    if (values % 1).any() or tail <= TAIL_VARIANCE * squares.sum():
        return None
    return (
        f"the values look like counts, with a median of {np.median(values):g} and a largest of "
        f"{store.value_range[1]:g}, so a few of them will decide the fit; for plays, clicks or "
        f"purchases use {option('implicit', True)}, or {option('implicit', False)} to keep this fit"
    )


def _unique_ids(store: Store) -> str | None:
    for side, counts in (("row", store.row_counts), ("column", store.col_counts)):
        if (used := np.count_nonzero(counts)) >= UNIQUE_ID_SHARE * store.entries:
            return (
                f"the {store.entries:,} entries have {used:,} different {side} ids, so there is "
                "next to nothing to learn from; if each line is a row of measurements, use "
                f"{option('layout', 'wide')}, or else name the ids with {option('row')} and "
                f"{option('col')}"
            )
    return None


def _unconnected(store: Store) -> str | None:
    sizes = large_groups(store)
    if len(sizes) < 2:
        return None
    return (
        f"the entries fall into {len(sizes):,} large groups that share no row or column (the "
        f"largest has {sizes[0] / store.entries:.0%} of them); nothing in the data supports a "
        "prediction across two groups, and no held-out error measures one, so fit each group alone"
    )


def _rank_zero(model: Any) -> str | None:
    """At rank 0 the largest singular value of the gradient is λ_max."""
    lam_max = model.certificate.sigma1
    if not 0 < lam_max <= model.lam:
        return None
    offsets = getattr(model, "bias_penalty", None) or getattr(model, "has_intercept", False)
    return (
        f"λ = {model.lam:g} is above λ_max = {lam_max:.4g}, so the model has rank 0 and predicts "
        f"{'from its offsets alone' if offsets else '0 everywhere'}; give a smaller "
        f"{option('lam')}, or leave it out to have λ chosen"
    )


def _one_value(store: Store) -> str | None:
    low, high = store.value_range
    if low != high or low <= 0 or not MIN_ENTRIES <= store.entries < store.rows * store.cols:
        return None
    return (
        f"every value is {low:g}, and absent pairs count as unknown, so there is nothing to "
        f"learn; for clicks or purchases use {option('implicit', True)}"
    )


def _shrunk(model: Model, store: Store) -> str | None:
    """Compare the mean value with the mean of X_ij, for i and j drawn as often as they occur."""
    if model.bias_penalty is not None or store.entries < MIN_ENTRIES:
        return None
    left, right = model.row_counts @ model.U, model.col_counts @ model.V
    predicted = float((left * model.s) @ right) / store.entries**2
    values = _sample(store)
    mean = float(values.mean()) if store.weighted else model.data_mean
    if not np.sign(mean) * (mean - predicted) > MAX_SHRINKAGE * values.std() > 0:
        return None
    # A fit that started from zero measured λ_max there.
    lam_max = next((s.sigma1 for s in model.history if s.rank == 0 and s.sigma1), None)
    near = f" (λ_max is about {lam_max:.4g})" if lam_max and lam_max < 2 * model.lam else ""
    return (
        f"λ = {model.lam:g}{near} pulls every prediction towards 0: they average {predicted:.3g}, "
        f"and the values {mean:.3g}, so this model is likely to predict worse than the mean; add "
        f"{option('biases', True)}, or leave out {option('lam')} to have the settings chosen"
    )
