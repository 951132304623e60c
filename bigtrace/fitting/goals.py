"""What a run is to produce: one model, or a path of them."""

import os
from dataclasses import dataclass
from typing import Any

from bigtrace.fitting.grid import Grid
from bigtrace.fitting.options import check_number


@dataclass(frozen=True, kw_only=True, eq=False)
class SingleFit:
    """One model, at `lam` or else at the λ that predicts held-out data best.

    `warm_start` is an earlier model or its folder. The model is saved to `output`, if there is one.
    """

    lam: float | None = None
    warm_start: Any = None
    output: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        check_number("lam", self.lam)


@dataclass(frozen=True, kw_only=True, eq=False)
class PathFit:
    """A model at each λ of `grid`, saved in `output` or else in a temporary folder.

    With `predictor`, each solve starts from an extrapolation of the last two.
    """

    grid: Grid
    predictor: bool
    output: str | os.PathLike[str] | None = None


Goal = SingleFit | PathFit
