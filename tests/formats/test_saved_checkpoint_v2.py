"""A checkpoint of version 2. Never regenerate it: add a file for each new version."""

import shutil
from pathlib import Path

import pytest

import bigtrace
from bigtrace.io import container


def test_a_second_stage_resumes_with_its_learned_features(cli):
    shutil.unpack_archive(Path(__file__).with_name("checkpoint-v2.zip"))
    assert container.open_container("fit.checkpoint", "checkpoint", 2).has("learned")
    words = ["fit", "store", "--lam", 2, "--biases", "--reweight", 2, "--json", "-o"]
    resumed, fresh = cli(*words, "fit", "--resume").json, cli(*words, "fresh").json
    assert resumed["status"] == "optimal" and bigtrace.load("fit").history[0].rank > 0
    assert resumed["objective"] == pytest.approx(fresh["objective"], rel=1e-4)
