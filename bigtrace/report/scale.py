"""The range and the ticks of an axis."""

import math
from collections.abc import Sequence

from bigtrace.report.figure import Axis

MAX_TICKS = 6
# Room at the ends of an axis, as a share of its length, so that markers clear the frame.
MARGIN = 0.05
# Values closer than this, relative to their size, are drawn level: their ticks would not fit.
FLAT = 1e-4
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Scale:
    """Maps values to shares of an axis, from 0 to 1."""

    def __init__(self, axis: Axis, values: Sequence[float]) -> None:
        self._axis = axis
        from_zero = axis.zero and not axis.log and min(values) >= 0
        low = 0.0 if from_zero else self._linear(min(values))
        high = self._linear(max(values))
        size = 1.0 if axis.log else max(abs(low), abs(high))
        if high - low > FLAT * size:
            margin = MARGIN * (high - low)
        elif axis.log:
            margin = 0.5
        else:
            margin = max(0.01 * size, float(axis.whole)) or 1.0
        self._low, self._high = low if from_zero else low - margin, high + margin

    def _linear(self, value: float) -> float:
        return math.log10(value) if self._axis.log else value

    def __call__(self, value: float) -> float:
        return (self._linear(value) - self._low) / (self._high - self._low)

    def ticks(self) -> list[tuple[float, str]]:
        if not self._axis.log:
            return _even_ticks(self._low, self._high, self._axis.whole)
        powers = range(math.ceil(self._low), math.floor(self._high) + 1)
        if len(powers) >= 3:
            stride = math.ceil(len(powers) / MAX_TICKS)
            small = powers[0] >= -2 and powers[-1] <= 6
            return [
                (10.0**k, number(10.0**k) if small else f"10{str(k).translate(_RAISED)}")
                for k in powers
                if k % stride == 0
            ]
        decades = range(math.floor(self._low), math.ceil(self._high))
        for digits in ((1, 2, 5), (1, 3)):
            values = [d * 10.0**k for k in decades for d in digits if 0 <= self(d * 10.0**k) <= 1]
            if 3 <= len(values) <= MAX_TICKS:
                return [(value, number(value)) for value in values]
        return _even_ticks(10**self._low, 10**self._high, self._axis.whole)


def _even_ticks(low: float, high: float, whole: bool) -> list[tuple[float, str]]:
    least = max((high - low) / MAX_TICKS, 1.0 if whole else 0.0)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(digit * power for digit in (1, 2, 5, 10) if digit * power >= least)
    values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    if 1e-4 <= step < 1:
        decimals = -math.floor(math.log10(step) + 1e-9)
        return [(value, f"{value:.{decimals}f}") for value in values]
    return [(value, number(value)) for value in values]


def number(value: float) -> str:
    """A short label, such as 0.25, 1,500, 20k or 2e-7."""
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if max(size, 1e4) <= abs(value) < 1e3 * size:
            return f"{value / size:.6g}{suffix}"
    if 1e-4 <= abs(value) < 1e-3:
        return f"{value * 1e4:.6g}e-4"
    return f"{value:,.6g}".replace("e-0", "e-").replace("e+", "e")
