"""What becomes of a pair that appears more than once."""

from typing import Literal, get_args

import numpy as np

from bigtrace.errors import InputError
from bigtrace.spelling import option
from bigtrace.store.spool import Block, narrow

Rule = Literal["last", "first", "mean", "sum", "error"]


def check_rule(rule: str | None) -> None:
    if rule is not None and rule not in get_args(Rule):
        raise InputError(
            f"{option('duplicates')} must be last, first, mean, sum or error, not {rule!r}"
        )


def choose_rule(given: str | None, *, implicit: bool, valueless: bool) -> str:
    """Events and counts add up, and a later rating replaces an earlier one."""
    return given or ("sum" if implicit or valueless else "last")


def describe_duplicates(count: int, rule: str) -> str:
    if not count:
        return ""
    kept = "the sum of its values" if rule == "sum" else f"its {rule} value"
    return (
        f"{count:,} {'entry' if count == 1 else 'entries'} repeated an earlier pair; "
        f"each pair has {kept} (see {option('duplicates')})"
    )


class Merger:
    """Folds entries, in the source's order, into one for each slot. A slot stands for a pair.

    `mean` gives the weighted mean of the values, and `sum` their plain sum. Both give the mean of
    the weights. Sums run in the source's order however the entries are cut up, so the memory budget
    cannot change them.
    """

    def __init__(self, slots: int, rule: str) -> None:
        self._rule = rule
        self.counts = np.zeros(slots, np.int64)
        self._kept: list[np.ndarray] = []
        self._adds = rule in ("mean", "sum")
        self._sums = np.zeros((2, slots if self._adds else 0))

    def add(self, slots: np.ndarray, numbers: Block) -> None:
        """`numbers` is (values,) or (values, weights)."""
        self._kept = self._kept or [np.zeros(len(self.counts)) for _ in numbers]
        # Where an index repeats in an assignment, numpy keeps the last.
        order: slice | np.ndarray = slice(None)
        if self._rule == "first":
            order = np.flatnonzero(self.counts[slots] == 0)[::-1]
        for kept, column in zip(self._kept, numbers, strict=True):
            kept[slots[order]] = column[order]
        np.add.at(self.counts, slots, 1)
        if self._adds:
            weights = numbers[1].astype(np.float64) if len(numbers) > 1 else np.ones(len(slots))
            with np.errstate(over="ignore", invalid="ignore"):
                terms = (weights if self._rule == "mean" else np.float64(1)) * numbers[0]
                np.add.at(self._sums[0], slots, terms)
                np.add.at(self._sums[1], slots, weights)

    def result(self) -> Block:
        """The numbers of the slots that were used."""
        if self._adds:
            repeated = self.counts > 1
            total, weight = self._sums[:, repeated]
            if not (np.isfinite(total).all() and np.isfinite(weight).all()):
                raise InputError("the values of a repeated pair are too large to average or add up")
            self._kept[0][repeated] = total / weight if self._rule == "mean" else total
            for weights in self._kept[1:]:
                weights[repeated] = weight / self.counts[repeated]
        return tuple(narrow(kept[self.counts > 0]) for kept in self._kept)
