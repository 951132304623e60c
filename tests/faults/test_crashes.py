"""kill -9, a full disk and two writers, for `fit` and `path`."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import bigtrace
from bigtrace.io import container
from bigtrace.model.loading import load_one
from tests.faults import sabotage
from tests.faults.examples import LAM, assert_same_optimum
from tests.faults.processes import Child, command, run
from tests.model.examples import contents

ALWAYS = ["--checkpoint-every", 0]
LAMS = [8 * LAM, 4 * LAM, LAM]


def moments(words, spread, last):
    """Changes to the disk: some over the whole run, and some among the last, which save it."""
    code, _, err, changes = run(words, sabotage.kill_at_change, None)
    assert code == 0, err
    final = np.linspace(len(changes) - 80, len(changes) - 1, last)
    return sorted({*np.linspace(0, len(changes) - 80, spread).astype(int), *final.astype(int)})


def test_a_killed_fit_leaves_a_whole_model_and_resumes(cli, store, optimum):
    words = ["fit", store.location, "--lam", LAM, "-o", "out/model"]
    earlier, found, resumed = bigtrace.fit(store, lam=3 * LAM), [], []
    earlier.save("out/model")
    for k, moment in enumerate(moments(words, 5, 6)):
        earlier.save("out/model")
        assert run(words, sabotage.kill_at_change, moment) is None
        container.verify("out/model")
        found.append(bigtrace.load("out/model").lam)
        again = cli(*words, "--json", *["--resume"] * (k % 3 != 2))
        resumed.append(again.json["gradient_passes"])
        assert_same_optimum(bigtrace.load("out/model"), optimum)
        assert os.listdir("out") == ["model"]
    assert found == sorted(found, reverse=True) and set(found) == {LAM, 3 * LAM}
    assert min(resumed) < optimum.certificate.gradient_passes / 2


def test_a_killed_path_keeps_its_points_and_resumes(cli, store):
    words = ["path", store.location, "--lams", ",".join(map(str, LAMS)), "-o", "out/path"]
    whole, kept = bigtrace.path(store, lams=LAMS), set()
    for moment in moments(words, 7, 4):
        shutil.rmtree("out")
        assert run(words, sabotage.kill_at_change, moment) is None
        before = []
        if os.path.exists("out/path"):
            assert cli("info", "out/path", "--verify").code == 0
            partial = bigtrace.load("out/path")
            before = partial.points
            assert len(before) == len(LAMS) or partial.stop_reason is None
        kept.add(len(before))
        assert cli(*words, "--resume").code == 0
        result = bigtrace.load("out/path")
        assert result.points[: len(before)] == before and result.stop_reason == whole.stop_reason
        assert not os.path.exists("out/path.checkpoint")
        for k in range(len(LAMS)):
            assert_same_optimum(result.model(k), whole.model(k))
    assert len(kept) >= 3


@pytest.mark.parametrize("label", ["lowering λ", "tuning", "certifying"])
def test_a_killed_automatic_fit_keeps_its_trials(cli, store, label):
    whole, words = bigtrace.fit(store), ["fit", store.location, "-o", "model"]
    assert whole.chosen["reweight"]
    assert run([*words, *ALWAYS], sabotage.signal_at_step, [9], 1, label) is None
    done = cli("info", "model.checkpoint", "--json").json["trials"]
    assert done == len(whole.trials) if label == "certifying" else 0 < done <= len(whole.trials)
    assert cli(*words, "--resume").code == 0
    model = bigtrace.load("model")
    # Tuning takes the best trial one step further, so the others are compared.
    kept = [k for k in range(done) if label == "certifying" or k < done - 2]
    errors = [[m.trials[k].validation_rmse for k in kept] for m in (model, whole)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-9)
    # Later trials are rough solves from another start, so they may end at other settings.
    assert model.chosen == whole.chosen or label != "certifying"
    best = [min(trial.validation_rmse for trial in m.trials) for m in (model, whole)]
    assert best[0] == pytest.approx(best[1], rel=0.03)
    # Each first stage learns features of its own, so the two problems agree only to the tolerance.
    assert_same_optimum(model, bigtrace.fit(store, **model.chosen), model.certificate.tol)


@pytest.mark.parametrize("job", [["fit", "--lam"], ["path", "--lams"]])
def test_a_full_disk_is_named_and_costs_nothing(cli, store, optimum, job):
    assert cli(*job, 3 * LAM, store.location, "-o", "out/result").code == 0
    earlier = contents(folder := Path("out/result"))
    words = [*job, LAM, store.location, "-o", "out/result"]
    code, _, err, _ = run([*words, *ALWAYS, "-q"], sabotage.fill_disk)
    warning, error = err.splitlines()
    assert code == 1 and warning.startswith("warning: the checkpoint was not saved: cannot write")
    assert error.startswith("bigtrace: error: cannot write") and "out/result" in error
    assert contents(folder) == earlier and not list(folder.parent.glob(".*"))
    assert cli(*words).code == 0
    assert_same_optimum(load_one("out/result"), optimum)


@pytest.mark.parametrize("job", [["fit", "--lam"], ["path", "--lams"]])
def test_two_writers_leave_one_whole_result(cli, store, job):
    words = [[*job, lam, store.location, "-o", "result", *ALWAYS] for lam in (LAM, 1.1 * LAM)]
    with Child(command, words[0]) as one, Child(command, words[1]) as other:
        outcomes = [one.receive(), other.receive()]
    assert any(code == 0 for code, *_ in outcomes)
    for code, _, err, _ in outcomes:
        assert code == 0 or (job[0] == "path" and "another run has written" in err)
    assert cli("info", "result", "--verify").code == 0
    model = load_one("result")
    assert_same_optimum(model, bigtrace.fit(store, lam=model.lam))


def test_a_full_disk_under_the_scratch_file_is_named(cli, store):
    words = ["fit", store.location, "--lam", LAM, "-o", "model"]
    code, _, err, _ = run(words, sabotage.fill_disk_and_memory)
    assert code == 1 and err.startswith("bigtrace: error: cannot write a scratch file in")
    assert "TMPDIR" in err and os.listdir() == []
