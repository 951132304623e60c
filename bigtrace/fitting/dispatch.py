"""Choosing the fitter and the search that a store and its settings call for."""

from dataclasses import replace
from typing import Any

from bigtrace.errors import InputError
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.problems.features import ExactFeatures
from bigtrace.fitting.problems.implicit import (
    ImplicitFitter,
    check_counts,
    rating_settings,
    settle_implicit,
)
from bigtrace.fitting.problems.settings import Problem
from bigtrace.fitting.selection.completion import fit_automatically
from bigtrace.fitting.selection.implicit import fit_implicit_automatically
from bigtrace.model import Model
from bigtrace.spelling import option
from bigtrace.store import Store


def prepare(store: Store, problem: Problem) -> tuple[Store, Problem]:
    """Check that the values suit the problem, and read its tables of features.

    Ids with features and no entries join the store. Preparing twice changes nothing.
    """
    problem = settle_implicit(problem)
    if problem.implicit:
        problem = check_counts(store, problem)
    elif problem.loss_name == "logistic" and 0 == store.value_range[0] <= store.value_range[1] <= 1:
        store = store.with_signs()
    tables: dict[str, Any] = {}
    more_ids = {}
    for side, ids in (("row", store.row_map), ("col", store.col_map)):
        source = getattr(problem, f"{side}_features")
        if source is not None and not isinstance(source, ExactFeatures):
            from bigtrace.io.features import read_features

            names = store.info()["source"].get("columns")
            table = tables[f"{side}_features"] = read_features(source, ids, side, id_names=names)
            more_ids[f"{side}_ids"] = table.ids
    return store.with_ids(**more_ids) if more_ids else store, replace(problem, **tables)


def reads_as_clicks(store: Store, problem: Problem) -> bool:
    """Whether a fit that chooses its own settings should take the entries for implicit feedback.

    A full table of one value is just that: with no absent pairs there is nothing to rank.
    """
    full = not store.valueless and store.entries == store.rows * store.cols
    return store.looks_implicit and not full and not rating_settings(problem)


def automatic_problem(store: Store, problem: Problem) -> Problem:
    """The kind of problem that a fit without λ takes on."""
    clicks = problem.implicit is None and reads_as_clicks(store, problem)
    return replace(problem, implicit=True) if clicks else problem


def open_fitter(
    store: Store,
    problem: Problem,
    options: Options,
    control: Control,
    checkpoint: Checkpoint,
    *,
    choosing: bool = False,
) -> CompletionFitter:
    """The fitter of a prepared store and problem. It is a context manager."""
    kind = ImplicitFitter if problem.implicit else CompletionFitter
    return kind(store, problem, options, control, checkpoint, choosing=choosing)


def fit_store(
    store: Store,
    problem: Problem,
    options: Options,
    control: Control,
    checkpoint: Checkpoint,
    *,
    lam: float | None,
    warm_start: Any = None,
) -> Model:
    """Fit a prepared store and problem. The model still reads the store for its seen entries."""
    if lam is None and warm_start is not None:
        raise InputError(
            f"a warm start needs {option('lam')}: the earlier model has seen any held-out entries"
        )
    if lam is not None:
        problem.warn_if_idle()
    else:
        problem = automatic_problem(store, problem)
    store, problem = prepare(store, problem)
    identity = {"data": store.fingerprint, "lam": lam, **problem.record(), **options.record()}
    start = checkpoint.begin(identity)
    start = start and start.set_aside(store.location)
    with open_fitter(store, problem, options, control, checkpoint, choosing=lam is None) as fitter:
        if lam is None and isinstance(fitter, ImplicitFitter):
            return fit_implicit_automatically(fitter, start)
        if lam is None:
            return fit_automatically(fitter, start)
        if start is not None:
            fitter.resume_from(start, float(lam))
        elif warm_start is not None:
            fitter.start_from_model(warm_start)
        del start
        return fitter.solve(float(lam))
