"""The fixed problems keep the answers that release c448882 gave."""

import json
from pathlib import Path

import pytest

from benchmarks.fixed_problems import measure, problems

RECORDED = json.loads(Path(__file__).with_name("recorded_optima.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_the_answer_is_the_recorded_one(name):
    for found, recorded in zip(measure(problems()[name]), RECORDED[name], strict=True):
        assert (found["status"], found["rank"]) == (recorded["status"], recorded["rank"])
        # Two certified objectives differ by at most the tolerance. A fit that ends at the rank
        # limit has no such bound, and is only near a local minimum.
        tolerance = 1e-5 if recorded["status"] == "optimal" else 1e-2
        assert found["objective"] == pytest.approx(recorded["objective"], rel=tolerance)
