import os
import subprocess
import sys
from pathlib import Path

import pytest

import bigtrace
from bigtrace.io import container
from tests.io.container.killed_writer import run
from tests.model.examples import entries_of

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def state(job, output):
    container.verify(output)
    if job == "ingest":
        return str(entries_of(bigtrace.open_store(output)))
    loaded = bigtrace.load(output)
    model = loaded.model(-1) if job == "path" else loaded
    return str((model.lam, model.recommend(100).to_pylist()))


@pytest.mark.parametrize(("job", "one_rename"), [("ingest", True), ("save", False), ("path", True)])
def test_a_kill_at_any_moment_leaves_the_old_or_the_new(tmp_path, job, one_rename):
    command = [sys.executable, "-m", "tests.io.container.killed_writer", job, tmp_path / "runs"]
    subprocess.run(
        [*command, str(one_rename)], check=True, cwd=Path(__file__).parents[3], timeout=120
    )
    runs = len(os.listdir(tmp_path / "runs"))
    outputs = [tmp_path / f"runs/{moment}/out" for moment in range(runs)]
    old, new = state(job, tmp_path / "earlier"), state(job, outputs[-1])
    states = [state(job, output) for output in outputs]
    switch = states.index(new)
    assert 3 < switch < runs - 1
    assert states == [old] * switch + [new] * (runs - switch)
    for output in outputs:
        run(job, output, 1)
        assert state(job, output) == new
        assert os.listdir(output.parent) == ["out"]
