import numpy as np
import pyarrow as pa
import pytest

import bigtrace
from bigtrace.errors import BigtraceWarning, InputError
from tests.model.examples import model_of, ratings, store_of


@pytest.fixture(scope="module")
def model():
    return model_of(store_of(ratings()))


def test_one_row_equals_the_batch_and_skips_what_it_has_seen(model):
    cols = [503, 503, 507, 503, 9]
    table = pa.table({"row": list("abaaa"), "col": cols, "value": [1.0, 2, 3, 4, 5]})
    with pytest.warns(BigtraceWarning, match="left out 1 of 5"):
        rows = model.fold_in_rows(table)
    row = model.fold_in([507, 503, 501, 502], [3, 4, np.nan, 1], weights=[1, 1, 1, 0])
    np.testing.assert_allclose(row.factor, rows.factors[0])
    want = model.V * np.sqrt(model.s) @ row.factor + model.mean + model.col_bias + row.bias
    np.testing.assert_allclose(row.predict(model.col_ids, clip=False), want)
    best = [col for col in 500 + np.argsort(-want) if col not in (503, 507)]
    assert (
        row.recommend(99)["col"].to_pylist() == rows.recommend("a", 99)["col"].to_pylist() == best
    )


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
@pytest.mark.parametrize(
    ("biases", "weighting", "weighted"),
    [(False, 0, False), (True, 0, False), (False, 1, False), (False, 0, True), (True, 0.5, True)],
)
def test_a_training_row_gives_back_its_factor(shape, biases, weighting, weighted):
    store = store_of(ratings(*shape, weighted=weighted))
    model = bigtrace.fit(store, lam=6, biases=biases, weighting=weighting, tol=1e-9)
    rows = model.fold_in_rows(store)
    assert model.rank > 2
    np.testing.assert_allclose(rows.factors, model.U * np.sqrt(model.s), atol=1e-6)
    np.testing.assert_allclose(rows.biases, model.row_bias if biases else 0, atol=1e-6)


def test_a_tiny_lam_still_recovers_an_exact_row():
    model = model_of(store_of(ratings()), biases=False, lam=1e-12)
    values = model.V @ [1.0, -2.0, 3.0]
    assert model.fold_in(model.col_ids[:6], values[:6]).predict(519) == pytest.approx(values[19])
    assert model.fold_in([500], [2.0]).predict(500) == pytest.approx(2)


def test_a_row_with_no_entries_gets_the_column_biases(model):
    assert model.fold_in([], []).predict(500, clip=False) == model.mean + model.col_bias[0]


@pytest.mark.parametrize(
    ("cols", "values", "weights", "message"),
    [
        ([1, 2], [1, 1], None, "knows none"),
        ([500, 501], [1], None, "must pair"),
        ([500, 501], [1, np.inf], None, r"values\[1\] is infinite"),
        ([500, 501], [1, 1], [1, -1], r"weights\[1\] is negative"),
        ([500], ["good"], None, "must be numbers"),
        ([500], [1e300], None, "cannot be folded in"),
    ],
)
def test_bad_rows_are_refused(model, cols, values, weights, message):
    with pytest.raises(InputError, match=message):
        model.fold_in(cols, values, weights=weights)
