"""A store of events, as first written. Never regenerate it."""

import shutil
from pathlib import Path

import bigtrace
from tests.model.examples import entries_of


def test_store_version_2(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("store-v2.zip"), tmp_path / "store")
    store = bigtrace.open_store(tmp_path / "store")
    assert store.valueless and store.info()["duplicates_rule"] == "sum"
    assert entries_of(store) == {("ann", 7): (2,), ("ann", 8): (1,), ("bo", 7): (1,)}
