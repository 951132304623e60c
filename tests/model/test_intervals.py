import numpy as np
import pyarrow as pa
import pytest

import bigtrace
from bigtrace.errors import BigtraceWarning, InputError
from bigtrace.model import held_out
from bigtrace.model.intervals import Calibration
from tests.model.examples import model_of, others, ratings, store_of


def test_the_factor_is_the_conformal_order_statistic():
    ones = np.ones(19)
    calibration = Calibration.fit(-np.arange(19.0, 0, -1), ones, ones)
    assert [calibration.factor(level) for level in (0.5, 0.9, 0.91, 0.95)] == [10, 18, 19, 19]
    with pytest.raises(InputError, match="needs at least 99 held-out entries, and there were 19"):
        calibration.factor(0.99)
    for level in (0, 1, 90, True, "0.9", np.nan):
        with pytest.raises(InputError, match="between 0 and 1"):
            calibration.factor(level)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("level", [0.5, 0.9])
def test_coverage_holds_among_sparse_and_dense_rows_alike(level, unit):
    rng = np.random.default_rng(0)
    rows, cols = rng.geometric(0.03, (2, 60_000)) - 1
    residuals = unit * rng.standard_t(5, len(rows)) * np.sqrt(1 + 20 / (4 + rows))
    calibration = Calibration.fit(residuals[::2], rows[::2], cols[::2])
    inside = (np.abs(residuals) <= calibration.half_widths(level, rows, cols))[1::2]
    for group in (rows[1::2] < 4, rows[1::2] > 60, cols[1::2] < 4):
        assert inside[group].mean() == pytest.approx(level, abs=0.03)


def test_real_new_ids_prevail_over_imitated_ones():
    rng = np.random.default_rng(0)
    rows, cols = rng.geometric(0.03, (2, 40_000)) - 1
    residuals = rng.normal(size=len(rows)) * np.where(cols == 0, 2, 1)
    imitated = [(rng.normal(size=len(rows)), rows, 0 * cols)]
    calibration = Calibration.fit(residuals[::2], rows[::2], cols[::2], imitated)
    inside = (np.abs(residuals) <= calibration.half_widths(0.9, rows, cols))[1::2]
    assert inside[cols[1::2] == 0].mean() == pytest.approx(0.9, abs=0.035)


def test_exact_predictions_get_no_width():
    counts = np.arange(100)
    assert not Calibration.fit(np.zeros(100), counts, counts).half_widths(0.9, counts, counts).any()


@pytest.fixture(scope="module")
def data():
    """Training entries, and test entries of which some are in rows or columns that it lacks."""
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 160, 2))
    truth = left @ right.T / 2 + rng.normal(size=(160, 1)) + rng.normal(size=160) / 2
    i, j = np.indices(truth.shape).reshape(2, -1)
    table = pa.table({"row": i, "col": j, "value": truth.ravel() + rng.normal(size=len(i)) / 4})
    trained = (rng.random(len(i)) < 0.35) & (i < 100) & (j < 100)
    return table.filter(trained), table.filter(~trained)


@pytest.mark.filterwarnings("ignore:.*does not know")
@pytest.mark.parametrize("automatic", [True, False])
def test_intervals_cover_known_and_unknown_ids(data, automatic, tmp_path):
    train, test = data
    if automatic:
        model = bigtrace.fit(train, pattern=0, reweight=0)
    else:
        model = bigtrace.fit(train, lam=3, biases=True)
        model.calibrate(
            test.filter(model.known(test["row"], test["col"])).take(np.arange(0, 6000, 5))
        )
    model.save(tmp_path / "model")
    table = bigtrace.load(tmp_path / "model").predict(test, interval=0.9)
    assert table == model.predict(test["row"], test["col"], interval=0.9)
    rows, cols, predictions, _, low, high = (column.to_numpy() for column in table.columns)
    np.testing.assert_array_equal(predictions, model.predict(test))
    values = test["value"].to_numpy()
    inside, group = (low <= values) & (values <= high), (rows >= 100) + 2 * (cols >= 100)
    for k in range(4):
        assert inside[group == k].mean() == pytest.approx(0.9, abs=0.07)
    assert (high - low)[group == 3].min() > 2 * np.median((high - low)[group == 0])
    widths = [
        np.diff([line["low"], line["high"]])
        for count in (0, 60)
        for line in model.fold_in(range(count), [0] * count).predict(3, interval=0.9).to_pylist()
    ]
    assert widths[0] > 2 * widths[1]


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
def test_the_validation_baselines_have_not_seen_the_held_out_entries(shape):
    table = ratings(*shape, share=0.8)
    model, held = model_of(store_of(table)), table[:60]
    rows, cols = model.row_map.find(held["row"]), model.col_map.find(held["col"])
    values = held["value"].to_numpy()
    model._use_held_out(
        held_out.HeldOut(rows=rows, cols=cols, values=values, predictions=values + 9)
    )
    want = model_of(store_of(table[60:])).evaluate(held)
    assert model.validation.bias_rmse == pytest.approx(want.bias_rmse)
    assert model.validation.mean_rmse == pytest.approx(want.mean_rmse)
    assert model.validation.mae == pytest.approx(np.mean(5 - values))


def test_calibration_leaves_out_training_entries_and_samples_a_long_stream(monkeypatch):
    train = ratings()
    model, test = model_of(store_of(train)), others(train)
    with pytest.raises(InputError, match=r"not calibrated.*calibrate\(held_out\)"):
        model.predict(100, 500, interval=0.9)
    with pytest.raises(InputError, match="trained on all of these"):
        model.calibrate(train)
    with pytest.raises(InputError, match="no values"):
        model.calibrate(test.select(["row", "col"]))
    with pytest.warns(BigtraceWarning, match="which the model was trained on"):
        assert model.calibrate(pa.concat_tables([train, test])).calibration.count == len(test)
    monkeypatch.setattr(held_out, "MAX_CALIBRATION_ENTRIES", 40)
    assert model.calibrate(test).calibration.count == 40


@pytest.mark.parametrize("problem", [{"loss": "logistic"}, {"unobserved_weight": 1}])
def test_scores_that_are_not_values_have_no_intervals(problem):
    model = model_of(store_of(ratings()), biases=False, **problem)
    for call in (lambda: model.calibrate(ratings()), lambda: model.predict(100, 500, interval=0.9)):
        with pytest.raises(InputError, match="not in the data's units"):
            call()
