"""Walking a grid of λ with any fitter, and saving each point as it finishes."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from bigtrace import defaults
from bigtrace.certificate import CUT_SHORT
from bigtrace.errors import InputError, UncertifiedWarning, warn
from bigtrace.fitting.checkpoint import check_same
from bigtrace.fitting.fitter import Fitter
from bigtrace.fitting.options import check_number, from_arguments
from bigtrace.model.path_result import PathResult, PathWriter
from bigtrace.spelling import option

# Without `lam_min`, the grid ends at this share of its start.
DEFAULT_SPAN = 1e-2
MAX_POINTS = 100_000


@dataclass(frozen=True, kw_only=True)
class Grid:
    """From `lam_max` down to `lam_min` by `ratio`, or else the values `lams`."""

    lam_max: float | None = None
    lam_min: float | None = None
    ratio: float = defaults.RATIO
    lams: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_number("lam_max", self.lam_max)
        check_number("lam_min", self.lam_min)
        check_number("ratio", self.ratio or 0, 1)
        if self.ratio == 1:
            raise InputError(f"{option('ratio')} must be below 1, or λ would never fall")
        if self.lams is not None:
            self._check_lams()
        elif self.lam_max is not None:
            self.values(self.lam_max)

    def _check_lams(self) -> None:
        if (self.lam_max, self.lam_min, self.ratio) != (None, None, defaults.RATIO):
            raise InputError(f"give either {option('lams')} or the grid's ends and ratio, not both")
        given: Any = self.lams
        lams = list(given) if hasattr(given, "__iter__") else [given]
        for lam in lams or [0]:
            check_number("lams", lam or 0)
        if any(a <= b for a, b in pairwise(lams)):
            raise InputError(f"the values of {option('lams')} must fall from each to the next")
        object.__setattr__(self, "lams", [float(lam) for lam in lams])

    def values(self, start: float) -> list[float]:
        if self.lams is not None:
            return list(self.lams)
        end = DEFAULT_SPAN * start if self.lam_min is None else self.lam_min
        if end > start:
            raise InputError(
                f"{option('lam_min', end)} is above the start of the grid, λ = {start:g}"
            )
        # A last value that round-off puts just under the end still counts.
        count = 1 + math.floor((math.log(end) - math.log(start)) / math.log(self.ratio) + 1e-9)
        if count > MAX_POINTS:
            raise InputError(
                f"the grid has {count:,} points, above {MAX_POINTS:,}; lower {option('ratio')}"
            )
        return [float(start * self.ratio**k) for k in range(count)]


def walk(
    fitter: Fitter,
    grid: Grid,
    identity: Mapping[str, Any],
    output: str | os.PathLike[str] | None,
    *,
    predictor: bool = True,
    validate: Callable[[Any], dict[str, Any]] | None = None,
) -> PathResult:
    """Fit each λ of the grid that `output` does not hold yet.

    `identity` names the `data` and the settings. `validate` gives a model's held-out scores, by
    their names in `Trial`.
    """
    checkpoint, control = fitter.checkpoint, fitter.control
    settings = {**identity, **vars(grid), "predictor": predictor}
    writer = PathWriter(output, settings=settings, resume=checkpoint.resume)
    done = writer.earlier
    if done is not None:
        check_same(output, done.settings, settings)
    start = checkpoint.begin(settings, expected=done is None)
    first = done.points[0].lam if done else grid.lams[0] if grid.lams else grid.lam_max
    control.label = "finding λ_max"
    lams = grid.values(first or fitter.lam_max() or 1.0)
    count = len(done or ())
    if done and (count == len(lams) or done.points[-1].status == "rank_limit"):
        checkpoint.discard()
        return writer.finish(_reason(done.points[-1], lams))
    if start is not None and checkpoint.state.get("point") == count:
        fitter.resume_from(start, lams[count])
    elif done:
        fitter.start_from_model(done.model(-1))
    del start
    for k in range(count, len(lams)):
        control.label, checkpoint.state["point"] = f"point {k + 1} of {len(lams)}", k
        control.fraction = k / len(lams)
        model = fitter.solve(lams[k], predict=predictor)
        last = model.certificate
        if last.status in CUT_SHORT:
            return writer.finish(_reason(last, lams))
        writer.add(model, **(validate(model) if validate else {}))
        del model
        if last.status == "rank_limit":
            break
        if k + 1 < len(lams) and (status := control.stop()):
            return writer.finish(f"{status} after λ = {last.lam:g}")
    result = writer.finish(_reason(last, lams))
    checkpoint.discard()
    return result


def _reason(last: Any, lams: list[float]) -> str:
    if last.status in CUT_SHORT:
        return f"{last.status} at λ = {last.lam:g}"
    if last.status == "rank_limit":
        return (
            f"the optimum at λ = {last.lam:g} needs a rank above {last.rank}, so the last point is "
            f"not certified; raise {option('rank_max')} to go further"
        )
    return f"the grid ends at λ = {lams[-1]:g}"


def is_finished(result: PathResult) -> bool:
    """Whether a path reached the end of its grid or the rank limit, so that nothing can resume."""
    if not result.points:
        return False
    lams = from_arguments(Grid, result.settings).values(result.points[0].lam)
    return len(result) == len(lams) or result.points[-1].status == "rank_limit"


def warn_if_short(result: PathResult, resumable: bool) -> None:
    """Warn of a path that ended early, or has points without a certificate."""
    statuses, finished = [p.status for p in result.points if not p.optimal], is_finished(result)
    if statuses[-1:] == ["rank_limit"] or not finished:
        advice = f"; use {option('resume', True)} to go on" if resumable and not finished else ""
        warn(f"the path stopped early: {result.stop_reason}{advice}", UncertifiedWarning)
    if others := [status for status in statuses if status != "rank_limit"]:
        kinds = ", ".join(sorted(set(others)))
        warn(
            f"{len(others)} of {len(result)} points are not certified ({kinds})", UncertifiedWarning
        )
