import pytest

import bigtrace
from tests.faults.examples import LAM, planted
from tests.model.examples import store_of


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("bigtrace.io.container.staging.sync", lambda path: None)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(planted(), tmp_path_factory.mktemp("store") / "store.zarr", 500)


@pytest.fixture(scope="module")
def optimum(store):
    return bigtrace.fit(store, lam=LAM)
