"""Imputers pickled by earlier releases, with the fills that they gave. Never regenerate them."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("version", "name"), [(1, "automatic"), (1, "biases"), (2, "automatic"), (2, "biases")]
)
def test_a_pickled_imputer_fills_as_it_did(version, name):
    with zipfile.ZipFile(Path(__file__).with_name(f"imputer-v{version}.zip")) as archive:
        imputer = pickle.loads(archive.read(f"{name}.pickle"))
        rows, filled = (np.load(archive.open(f"{part}.npy")) for part in ("rows", name))
    assert np.isnan(rows).any() and imputer.certificate_.optimal
    np.testing.assert_allclose(imputer.transform(rows), filled, rtol=1e-9)
    assert clone(imputer).get_params() == imputer.get_params()
