"""A small problem whose fit takes enough steps to be interrupted."""

import numpy as np
import pyarrow as pa
import pytest

from tests.model.examples import dense

LAM = 4.0


def planted(rows=90, cols=40, seed=0, weighted=False):
    """Noisy entries of rank 4 around a mean, with busy and quiet rows and columns."""
    rng = np.random.default_rng(seed)
    matrix = 3 + rng.normal(size=(rows, 3)) @ rng.normal(size=(3, cols))
    chance = np.outer(rng.uniform(0.3, 1, rows), rng.uniform(0.3, 1, cols))
    i, j = np.nonzero(rng.random(matrix.shape) < chance)
    values = (matrix[i, j] + 0.4 * rng.normal(size=len(i))).astype(np.float32)
    weights = {"weight": rng.uniform(0.2, 3, len(i)).astype(np.float32)} if weighted else {}
    return pa.table({"row": i, "col": j, "value": values, **weights})


def assert_same_optimum(model, reference, rel=1e-7):
    assert model.certificate.optimal and reference.certificate.optimal
    assert model.rank == reference.rank > 0
    assert model.certificate.objective == pytest.approx(reference.certificate.objective, rel=rel)
    assert np.abs(dense(model) - dense(reference)).max() < 1e-2
