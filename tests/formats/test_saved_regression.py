"""A regression written by an earlier release. Never regenerate it."""

import shutil
from pathlib import Path

import pytest

import bigtrace
from bigtrace.certificate import Step, Trial
from bigtrace.io import container


def test_regression_version_1(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("regression-v1.zip"), tmp_path / "model")
    container.verify(tmp_path / "model")
    model = bigtrace.load(tmp_path / "model")
    assert model.predict([1, 2, 3]) == pytest.approx([1 + 0.6 * 18, -2 + 0.8 * 18])
    assert (model.x_names, model.y_names) == (["007", "b", "λ"], None)
    assert (model.observations, model.has_intercept, model.scaled) == (9, True, False)
    assert (model.y_mean.tolist(), model.settings) == ([4, 2], {"seed": 0})
    assert model.certificate == bigtrace.Certificate(
        "optimal", 2, 1, 12.5, 1e-6, 8e-8, 2, 1e-5, 4, 0.25, 5, 6, 7
    )
    assert (model.history, model.trials) == (
        (Step(1, 0.1, 2, 1, 13.0),),
        (Trial(2, 1, 8e-8, 0.9, chosen=True),),
    )
