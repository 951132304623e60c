"""Saying which stage a search is in, and about how long is left."""

import time
from collections.abc import Sequence

from bigtrace.fitting.control import Control

# Each trial of a stage is taken to do this fraction of what is left of that stage.
TRIAL_SHARE = 0.25
# Before this fraction of the work, a guess at the time left would be mostly wrong.
MIN_FRACTION = 0.1


class Stages:
    """Each stage is a name, and the fraction of the whole time that has passed at its start."""

    def __init__(self, stages: Sequence[tuple[str, float]]) -> None:
        self._stages, self._started = stages, time.monotonic()
        self._index = self._trials = 0

    def advance(self) -> None:
        self._index, self._trials = self._index + 1, 0

    def show_last(self, control: Control) -> None:
        self._index, self._trials = len(self._stages) - 1, 0
        self.show(control)

    def show(self, control: Control) -> None:
        """Label the progress line for one more trial of the current stage."""
        name, start = self._stages[self._index]
        end = self._stages[self._index + 1][1] if self._index + 1 < len(self._stages) else 1.0
        done = end - (end - start) * (1 - TRIAL_SHARE) ** self._trials
        self._trials += 1
        control.fraction, control.label = done, f"{self._index + 1}/{len(self._stages)} {name}"
        if done >= MIN_FRACTION:
            left = min((time.monotonic() - self._started) * (1 - done) / done, control.remaining())
            control.label += f", about {_duration(left)} left"


def _duration(seconds: float) -> str:
    return f"{max(seconds, 1):.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
