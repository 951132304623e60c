"""Signals, --max-time, and what --resume accepts."""

import json
import os
import shutil
from pathlib import Path
from signal import SIGINT, SIGTERM, default_int_handler, getsignal, raise_signal, signal

import numpy as np
import pytest

import bigtrace
from bigtrace.io import container
from tests.faults import sabotage
from tests.faults.examples import LAM, assert_same_optimum, planted
from tests.faults.processes import run
from tests.model.examples import contents, dense, store_of

ENDINGS = [
    ((sabotage.signal_at_step, [SIGINT]), "interrupted", 130),
    ((sabotage.signal_at_step, [SIGTERM]), "interrupted", 143),
    ((sabotage.run_out_of_time_at_step,), "time_limit", 0),
]


def objective(model):
    rows, cols, values = (column.to_numpy() for column in planted().columns)
    return np.sum((dense(model)[rows, cols] - values) ** 2) + model.lam * model.s.sum()


@pytest.mark.parametrize(("fault", "status", "exit_code"), ENDINGS)
def test_a_stopped_fit_is_honest_and_resumes(cli, store, optimum, fault, status, exit_code):
    words = ["fit", store.location, "--lam", LAM, "-o", "model", "--max-time", 1e5, "--json"]
    code, out, err, _ = run(words, *fault, 8)
    assert (code, json.loads(out)["status"]) == (exit_code, status) and "--resume" in err
    model = bigtrace.load("model")
    proof = model.certificate
    assert model.rank > 0 and proof.objective == pytest.approx(objective(model))
    assert 1 < proof.objective - optimum.certificate.objective <= proof.duality_gap
    assert cli(*words, "--resume").json["gradient_passes"] < optimum.certificate.gradient_passes
    assert_same_optimum(bigtrace.load("model"), optimum)
    assert os.listdir() == ["model"]


@pytest.mark.parametrize(("fault", "status", "exit_code"), ENDINGS)
def test_a_stopped_path_is_honest_and_resumes(cli, store, optimum, fault, status, exit_code):
    words = ["path", store.location, "--lams", f"1e4,40,{LAM}", "-o", "path", "--max-time", 1e5]
    code, _, err, _ = run(words, *fault, 8)
    result = bigtrace.load("path")
    assert code == exit_code and "stopped early" in err and status in result.stop_reason
    assert 0 < len(result) < 3 and all(point.optimal for point in result.points)
    assert cli(*words, "--resume").code == 0
    assert_same_optimum(bigtrace.load("path").model(2), optimum)
    assert os.listdir() == ["path"]


@pytest.mark.parametrize("label", ["fitting biases", "lowering λ", "tuning", "certifying"])
def test_a_stopped_search_never_passes_for_a_finished_one(cli, store, label):
    # Without biases, the first trial's rank 0 is an exact optimum from the start.
    words = ["fit", store.location, "--no-biases", "-o", "model", "--json"]
    code, out, _, _ = run(words, sabotage.signal_at_step, [SIGTERM], 0, label)
    assert (code, json.loads(out)["status"]) == (143, "interrupted")
    resumed = cli(*words, "--resume")
    assert (resumed.json["status"], resumed.err) == ("optimal", "")
    assert resumed.json["lam"] == pytest.approx(bigtrace.fit(store, biases=False).lam, rel=0.1)


def test_a_second_ctrl_c_ends_at_once(cli, store):
    words = ["fit", store.location, "--lam", LAM, "-o", "model", "--checkpoint-every", 0]
    code, _, err, _ = run(words, sabotage.signal_at_step, [SIGINT, SIGINT], 8)
    assert (code, err, os.listdir()) == (130, "bigtrace: interrupted\n", ["model.checkpoint"])


def test_ctrl_c_in_python_saves_and_raises(tmp_path, store, optimum):
    steps, earlier = iter(range(1000)), signal(SIGINT, default_int_handler)
    options = {"lam": LAM, "checkpoint": tmp_path / "saved"}
    try:
        with pytest.raises(KeyboardInterrupt):
            bigtrace.fit(
                store, progress=lambda _: next(steps) == 8 and raise_signal(SIGINT), **options
            )
        assert getsignal(SIGINT) is default_int_handler
    finally:
        signal(SIGINT, earlier)
    assert_same_optimum(bigtrace.fit(store, resume=True, **options), optimum)


@pytest.mark.parametrize(
    ("job", "change", "complaint"),
    [
        ("fit", ["--lam", 5], "lam was 4.0 and is now 5.0"),
        ("fit", ["--biases"], "biases was None and is now True"),
        ("fit", ["--weighting", 1], "weighting was"),
        ("fit", ["--tol", 1e-3], "tol was"),
        ("fit", None, "other data"),
        ("path", ["--lams", "5,4"], "lams was"),
        ("path", ["--rank-max", 20], "rank_max was"),
        ("path", None, "other data"),
    ],
)
def test_resume_refuses_other_data_or_settings(cli, store, job, change, complaint):
    flags = ["--lam" if job == "fit" else "--lams", LAM, "-o", "out/result"]
    assert cli(job, store.location, *flags, "--max-time", 1e-9).code == 0
    before = contents(Path("out"))
    source = store if change else store_of(planted().slice(1), "other")
    refused = cli(job, source.location, *flags, *(change or []), "--resume")
    assert refused.code == 1 and complaint in refused.err and "leave out --resume" in refused.err
    assert contents(Path("out")) == before
    harmless = ["--threads", 2, "--memory", "20GB", "--resume", "-q"]
    again = cli(job, store_of(planted(), "rechunked", 70).location, *flags, *harmless)
    assert (again.code, again.err) == (0, "")


def test_a_checkpoint_is_described_and_never_taken_for_a_model(cli, store):
    words = ["fit", store.location, "--lam", LAM, "-o", "model", "--checkpoint-every", 0]
    run(words, sabotage.signal_at_step, [9], 8)
    info = cli("info", "model.checkpoint", "--verify", "--json").json
    assert (info["rows"], info["cols"], info["data"]) == (90, 40, store.fingerprint)
    assert info["rank"] > 0 and info["lam_reached"] > info["settings"]["lam"] == LAM
    text = cli("info", "model.checkpoint").out
    assert "a fit at λ = 4" in text and f"rank {info['rank']}" in text and "--resume" in text
    assert "is a checkpoint" in cli("export", "model.checkpoint", "-o", "factors.npz").err
    with pytest.raises(bigtrace.BigtraceError, match="checkpoint, not a model"):
        bigtrace.load("model.checkpoint")

    Path("model.checkpoint/U/c.0.0").write_bytes(b"short")
    assert "U/c.0.0 has 5 bytes" in cli(*words, "--resume").err
    shutil.rmtree("model.checkpoint")
    with container.create("model.checkpoint", "checkpoint", 99):
        pass
    assert "format version 99" in cli(*words, "--resume").err
