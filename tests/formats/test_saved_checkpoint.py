"""Checkpoints of earlier releases. Never regenerate one: add a file for each new version."""

import shutil
from pathlib import Path

import pytest

import bigtrace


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
    resumed = cli("fit", "store", "--json", "-o", "search", "--resume")
    assert resumed.json["status"] == "optimal"
    # Its trials were of settings that today's search does not visit, so the choice is made anew.
    fresh = cli("fit", "store", "--json", "-o", "fresh").json
    assert resumed.json["lam"] == pytest.approx(fresh["lam"], rel=0.1)
    assert not Path("search.checkpoint").exists()
