import numpy as np
import pytest

import bigtrace


@pytest.mark.parametrize("kind", [float, bool])
def test_the_logistic_loss_reads_zeros_and_ones_as_signs(kind):
    rng = np.random.default_rng(0)
    liked = rng.standard_normal((12, 2)) @ rng.standard_normal((2, 9)) > 0
    signed = bigtrace.fit(2.0 * liked - 1, lam=1, loss="logistic")
    model = bigtrace.fit(liked.astype(kind), lam=1, loss="logistic")
    assert model.rank == signed.rank > 0
    np.testing.assert_allclose((model.U * model.s) @ model.V.T, (signed.U * signed.s) @ signed.V.T)
