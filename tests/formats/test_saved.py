"""Files written by earlier releases. Never regenerate one: add a file for each new version."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import bigtrace
from bigtrace.certificate import Step, Trial
from bigtrace.io import container
from tests.model.examples import entries_of


@pytest.fixture
def unpack(tmp_path):
    def folder(name):
        shutil.unpack_archive(Path(__file__).with_name(f"{name}.zip"), tmp_path / name)
        container.verify(tmp_path / name)
        return tmp_path / name

    return folder


def test_store_version_1(unpack):
    store = bigtrace.open_store(unpack("store-v1"))
    assert entries_of(store) == {
        ("007", 10): (0, 1),
        ("007", 30): (4, 0.5),
        ("7", 10): (2, 3),
        ("7", 20): (0.1, 2),
    }
    assert (store.transposed, store.chunk_length, store.value_range) == (True, 3, (0, 4))
    assert (store.row_counts.tolist(), store.col_counts.tolist()) == ([2, 2], [2, 1, 1])
    assert store.info()["duplicates"] == 1
    assert store.fingerprint.startswith("62a4bc8928342b10")
    assert bigtrace.ingest(store).fingerprint == store.fingerprint


def check_model(model, lam, strength, unpack):
    scores = strength * np.outer([0.6, 0.8], [0, 0.6, 0.8]) + [
        [1.25, 1.75, 2.25],
        [0.75, 1.25, 1.75],
    ]
    for row, want in zip(["007", "7"], scores, strict=True):
        assert model.predict(row, [10, 20, 30], clip=False) == pytest.approx(want)
    assert model.recommend(["007", "7"])["col"].to_pylist() == [20, 30]
    assert model.certificate == bigtrace.Certificate(
        "optimal", lam, 1, 12.5, 1e-6, 8e-8, lam, 1e-5, 4, 0.25, 5, 6, 7
    )
    assert model.history == (Step(1, 0.1, lam, 1, 13.0, math.inf, None),)
    assert (model.bias_penalty, model.weighting, model.loss) == (5, 0.5, "squared")
    assert (model.value_range, model.data_mean, model.settings) == ((0, 4), 1.5, {"seed": 0})
    assert (model.row_counts.tolist(), model.col_counts.tolist()) == ([2, 2], [2, 1, 1])
    with pytest.warns(bigtrace.BigtraceWarning, match="trained on 4 of these 4"):
        assert model.evaluate(unpack("store-v1")).bias_rmse == pytest.approx(1.0772769)


def test_model_version_1(unpack):
    model = bigtrace.load(unpack("model-v1"))
    check_model(model, 2, 5, unpack)
    assert model.trials == (Trial(2, 1, 8e-8, 0.9, True, 0.5, True),)


def test_path_version_1(unpack):
    path = bigtrace.load(unpack("path-v1"))
    assert (path.settings, path.stop_reason) == ({"ratio": 0.5}, "reached the smallest λ")
    assert ([trial.validation_rmse for trial in path.trials], path.best) == ([1.25, 0.75], 1)
    check_model(path.model(0), 4, 2.5, unpack)
    check_model(path.model(), 2, 5, unpack)


def test_model_version_2_with_features_and_intervals(unpack):
    model = bigtrace.load(unpack("model-v2"))
    assert model.info()["col_features"] == {"pattern": 6, "table": 1, "learned": 4}
    assert (model.chosen, model.column_names["col"]) == ({"lam": 2, "pattern": 0.5}, "item")
    assert model.problem_settings()["reweight"] == 1.5
    assert model.validation.bias_rmse == pytest.approx(1.3131251)
    line = model.predict(100, 501, interval=0.5, clip=False).to_pylist()[0]
    assert (line["prediction"], line["low"]) == pytest.approx((4.7187121, 3.2187121))
    assert model.fold_in([500, 502], [5, 1]).predict(501) == pytest.approx(3.7019630)
    assert model.new_column({"year": 1970}).predict(100) == pytest.approx(3.5825658)


def test_model_version_2_of_an_implicit_fit(unpack):
    model = bigtrace.load(unpack("model-v2-implicit"))
    assert (model.implicit, model.unobserved_weight, model.confidence.power) == (True, 0.3, 1)
    assert model.predict(100, 501) == pytest.approx(0.7233673)
    assert model.fold_in([500, 502], [5, 1]).predict(501) == pytest.approx(0.4102938)
