"""How counts, repeats or ratings become the weights of an implicit problem's entries."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Confidence:
    """The weight w = log₂(1 + value / typical) ^ power of an entry with a positive value.

    An entry with the typical value has the weight 1 at any power, so λ keeps its meaning. The
    logarithm tames heavy tails: at a power of 1, a thousand times the typical count weighs 10.
    A value of 0 says that nothing happened, and has the weight 0.

    Attributes
    ----------
    power : float
        The setting `confidence`. With 0, every positive value has the weight 1.
    typical : float
        The geometric mean of the data's positive values.
    """

    power: float = 0.0
    typical: float = 1.0

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The float64 weight of each value, none of which may be negative."""
        values = np.asarray(values)
        if not self.power:
            return (values > 0).astype(float)
        return (np.log1p(np.divide(values, self.typical, dtype=float)) / np.log(2)) ** self.power
