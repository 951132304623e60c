"""The settings that every kind of fit shares, checked before any data is read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypeVar

from bigtrace import defaults
from bigtrace.defaults import GEOMETRIES
from bigtrace.errors import InputError
from bigtrace.io.readers import ReadOptions
from bigtrace.memory import parse_memory
from bigtrace.spelling import option

T = TypeVar("T")


def _refuse(name: str, rule: str, value: Any) -> InputError:
    return InputError(f"{option(name)} must be {rule}, not {value!r}")


def check_number(name: str, value: Any, most: float = math.inf, *, zero: bool = False) -> None:
    """Refuse anything but None or a finite number above 0, or from 0 with `zero`."""
    real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if value is not None and not (real and (value > 0 or (zero and value == 0)) and value <= most):
        rule = "a number of at least 0" if zero else "a number above 0"
        raise _refuse(name, rule if most == math.inf else f"{rule} and at most {most:g}", value)


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse anything but None or a whole number."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (whole and value >= least):
        raise _refuse(name, f"a whole number of at least {least}", value)


def read_options(function: str, keywords: Mapping[str, Any]) -> ReadOptions:
    """A public function's remaining keywords. One that is misspelt is blamed on that function."""
    for name in keywords.keys() - {field.name for field in fields(ReadOptions)}:
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
    return ReadOptions(**keywords)


def from_arguments(kind: type[T], arguments: Mapping[str, Any], **parts: Any) -> T:
    """Make a dataclass of settings from the arguments that bear its fields' names, and `parts`."""
    names = {field.name for field in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: arguments[name] for name in names & arguments.keys()} | parts)


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to solve, and with what. `bigtrace.fit` says what each one means."""

    rank_max: int | None = None
    tol: float = defaults.TOL
    gap_tol: float | None = None
    sigma_tol: float | None = None
    rank_start: int = defaults.RANK_START
    geometry: str = defaults.GEOMETRY
    seed: int = defaults.SEED
    threads: int | None = None
    memory: str | int | None = None
    client: Any = None

    def __post_init__(self) -> None:
        for name in ("tol", "rank_start", "seed"):
            if getattr(self, name) is None:
                raise _refuse(name, "a number", None)
        check_number("tol", self.tol, 1)
        check_number("gap_tol", self.gap_tol)
        check_number("sigma_tol", self.sigma_tol)
        for name, least in (("rank_max", 1), ("rank_start", 0), ("seed", 0), ("threads", 1)):
            check_count(name, getattr(self, name), least)
        if self.rank_max is not None and self.rank_start > self.rank_max:
            raise _refuse("rank_start", f"at most the rank limit {self.rank_max}", self.rank_start)
        if self.geometry not in GEOMETRIES:
            raise _refuse("geometry", " or ".join(GEOMETRIES), self.geometry)
        parse_memory(self.memory)

    def record(self) -> dict[str, Any]:
        """Those that shape the answer. A model keeps them, and a resumed fit must share them."""
        names = ("rank_max", "tol", "gap_tol", "sigma_tol", "rank_start", "geometry", "seed")
        return {name: getattr(self, name) for name in names}
