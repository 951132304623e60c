"""Checkpoints of earlier releases. Never regenerate one: add a file for each new version."""

import shutil
from pathlib import Path

import pytest

import bigtrace
from bigtrace.io import container


@pytest.fixture
def unpacked(cli):
    """A store, a fit with biases that was killed, and a search that was killed."""
    shutil.unpack_archive(Path(__file__).with_name("checkpoint-v1.zip"))


def test_a_fit_of_version_1_resumes(cli, unpacked):
    words = ["fit", "store", "--lam", 2, "--biases", "--json", "-o"]
    saved = cli("info", "fit.checkpoint", "--verify", "--json").json
    assert (saved["rows"], saved["cols"], saved["rank"]) == (24, 12, 2)
    resumed, fresh = cli(*words, "fit", "--resume"), cli(*words, "fresh").json
    assert (resumed.err, resumed.json["status"]) == ("", "optimal")
    assert resumed.json["objective"] == pytest.approx(fresh["objective"], rel=1e-7)
    assert bigtrace.load("fit").history[0].rank == 2
    assert not Path("fit.checkpoint").exists()


def test_a_search_of_version_1_resumes(cli, unpacked):
    assert cli("info", "search.checkpoint", "--json").json["trials"] == 3
    log = container.open_container("search.checkpoint", "checkpoint", 1).attrs["state"]["search"]
    resumed = cli("fit", "store", "--json", "-o", "search", "--resume")
    assert resumed.json["status"] == "optimal"
    errors = [trial["validation_rmse"] for trial in resumed.json["trials"]]
    assert errors[:3] == [trial["rmse"] for trial in log[1:]] and len(errors) > 3
