"""Losses as users would write them, and data for them."""

import numpy as np
import pyarrow as pa
from scipy.special import expit, xlogy

import bigtrace


class Square(bigtrace.Loss):
    name = "square"

    def value(self, z, y):
        return (z - y) ** 2

    def derivatives(self, z, y):
        return 2 * (z - y), 2.0

    def conjugate(self, m, y):
        return m * m / 4 + m * y


class Huber(bigtrace.Loss):
    name = "huber"

    def value(self, z, y):
        size = np.abs(z - y)
        return np.where(size <= 1, size**2, 2 * size - 1)

    def derivatives(self, z, y):
        return 2 * np.clip(z - y, -1, 1), 2.0 * (np.abs(z - y) <= 1)

    def conjugate(self, m, y):
        return m * m / 4 + m * y


class Poisson(bigtrace.Loss):
    name, domain = "poisson", "counts"

    def value(self, z, y):
        return np.exp(z) - y * z

    def derivatives(self, z, y):
        return np.exp(z) - y, np.exp(z)

    def conjugate(self, m, y):
        return xlogy(m + y, m + y) - (m + y)

    def accepts(self, y):
        return y >= 0

    def expected(self, z):
        return np.exp(z)


def sample(kind, shape=(14, 9), share=0.7, seed=0):
    """Rows, columns, values and weights, with an entry in every row and column."""
    random = np.random.default_rng(seed)
    scores = 0.5 + random.normal(size=(shape[0], 2)) @ random.normal(size=(2, shape[1]))
    seen = random.random(shape) < share * np.linspace(0.5, 1.4, shape[1])
    seen[0], seen[:, -1] = True, True
    rows, cols = np.nonzero(seen)
    z = scores[rows, cols]
    values = {
        "logistic": lambda: np.where(random.random(len(z)) < expit(2 * z), 1.0, -1.0),
        "poisson": lambda: random.poisson(np.exp(z.clip(max=4))).astype(float),
        "huber": lambda: 3 * z + random.standard_cauchy(len(z)),
    }[kind]()
    return rows, cols, values, random.uniform(0.2, 3, len(z))


def table(rows, cols, values, weights=None):
    extra = {} if weights is None else {"weight": weights}
    return pa.table({"row": rows, "col": cols, "value": values, **extra})
