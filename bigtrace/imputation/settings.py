"""What the user asked of a table's completion, checked before any data is read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bigtrace.errors import InputError
from bigtrace.fitting.options import Options, check_number
from bigtrace.fitting.problems.settings import DEFAULT_BIAS_PENALTY, Problem
from bigtrace.spelling import option

# Columns, each by its name or by its position counted from 1.
ColumnChoice = Sequence[str | int] | str | int | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`bigtrace.complete` says what each one means.

    `measure` asks for held-out errors even where no choice depends on them, as with an explicit λ.
    """

    lam: float | None = None
    standardize: bool | None = None
    clip: bool | None = None
    whole: bool = False
    interval: float | None = None
    columns: ColumnChoice = None
    exclude: ColumnChoice = None
    categories: ColumnChoice = None
    max_time: float | None = None
    measure: bool = False
    problem: Problem = field(default_factory=Problem)
    options: Options = field(default_factory=Options)

    def __post_init__(self) -> None:
        check_number("lam", self.lam)
        check_number("max_time", self.max_time)
        check_number("interval", self.interval)
        if self.interval is not None and self.interval >= 1:
            raise InputError(
                f"{option('interval')} takes a share below 1, such as 0.9, not {self.interval!r}"
            )
        for name in ("standardize", "clip", "whole"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise InputError(f"{option(name)} must be True or False, not {value!r}")

    @property
    def fixes_problem(self) -> bool:
        """Whether the user has set a term of the problem, which rules out a learned covariance."""
        problem = self.problem
        # The default penalty is no choice: earlier imputers hold it as a number.
        penalty = None if problem.bias_penalty == DEFAULT_BIAS_PENALTY else problem.bias_penalty
        given = self.lam, problem.biases, problem.weighting, penalty
        return self.standardize is False or any(value is not None for value in given)
