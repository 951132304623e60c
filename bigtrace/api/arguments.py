"""Sorting the arguments of a public function into the settings of a run, by their names."""

from collections.abc import Mapping
from typing import Any

from bigtrace.fitting.goals import Goal, PathFit, SingleFit
from bigtrace.fitting.grid import Grid
from bigtrace.fitting.inputs import CompletionInput, Input, RegressionInput
from bigtrace.fitting.options import Options, from_arguments, read_options
from bigtrace.fitting.problems.settings import Problem
from bigtrace.fitting.run import RunSettings, run


def run_completion(function: str, kind: type[Goal], arguments: Mapping[str, Any]) -> Any:
    """`arguments` are those of the public `function`, with its other keywords under "reading"."""
    reading = read_options(function, arguments["reading"])
    problem = from_arguments(Problem, arguments)
    data = from_arguments(CompletionInput, arguments, problem=problem, reading=reading)
    return _run(data, kind, arguments)


def run_regression(function: str, kind: type[Goal], arguments: Mapping[str, Any]) -> Any:
    """The same for a regression."""
    reading = read_options(function, arguments["reading"])
    return _run(from_arguments(RegressionInput, arguments, reading=reading), kind, arguments)


def _run(data: Input, kind: type[Goal], arguments: Mapping[str, Any]) -> Any:
    goal: Goal
    if kind is PathFit:
        goal = from_arguments(PathFit, arguments, grid=from_arguments(Grid, arguments))
    else:
        goal = from_arguments(SingleFit, arguments)
    options, settings = from_arguments(Options, arguments), from_arguments(RunSettings, arguments)
    return run(data, goal, options, settings)
