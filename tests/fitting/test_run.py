"""What a run promises whatever it solves: no option ignored, and no result lost."""

import inspect
import os
import pickle
import re
import shlex
import signal
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import bigtrace
from bigtrace.cli.main import build_parser
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.goals import PathFit, SingleFit
from bigtrace.fitting.grid import Grid
from bigtrace.fitting.inputs import CompletionInput, RegressionInput
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.settings import Problem
from bigtrace.fitting.run import RunSettings
from bigtrace.io.readers import ReadOptions
from bigtrace.memory import resident
from tests import dense

Y = dense.noisy(40, 30, offset=1)
X = np.nan_to_num(Y)


@pytest.fixture(autouse=True)
def ratings(cli):
    pyarrow.csv.write_csv(dense.table(Y), "ratings.csv")


def names(*kinds):
    return {field.name for kind in kinds for field in fields(kind)}


@pytest.mark.parametrize(
    "function, command, kinds",
    [
        ("fit", ["fit"], (CompletionInput, Problem, SingleFit)),
        ("path", ["path"], (CompletionInput, Problem, PathFit, Grid)),
        ("regress", ["regress", "x", "y"], (RegressionInput, SingleFit)),
        ("regress_path", ["regress", "x", "y"], (RegressionInput, PathFit, Grid)),
    ],
)
def test_every_keyword_reaches_a_setting_and_has_a_flag(function, command, kinds):
    parameters = inspect.signature(getattr(bigtrace, function)).parameters
    assert set(parameters) <= names(*kinds, Options, RunSettings)
    assert Problem not in kinds or names(Problem) <= set(parameters)
    flags = set(vars(build_parser().parse_args(command)))
    in_other_words = {"X", "Y", "reading", "progress", "client", "checkpoint", "predictor"}
    assert set(parameters) - flags <= in_other_words


@pytest.mark.parametrize(
    "command, functions",
    [
        (["fit"], ["fit"]),
        (["path"], ["path"]),
        (["regress", "x", "y"], ["regress", "regress_path"]),
    ],
)
def test_every_flag_reaches_a_keyword(command, functions):
    keywords = {
        name for f in functions for name in inspect.signature(getattr(bigtrace, f)).parameters
    }
    own = {"run", "default_of", "json", "quiet", "scheduler", "no_predictor", "path", "x", "y"}
    assert set(vars(build_parser().parse_args(command))) <= keywords | names(ReadOptions) | own


def test_a_job_survives_pickling():
    with ExitStack() as cleanup:
        data = CompletionInput(source=Y, problem=Problem())
        job = pickle.loads(pickle.dumps(data.open(SingleFit(lam=5), Options(), False, cleanup)))
    dense.assert_certified(job.run(Control(), Checkpoint()), Y)


@pytest.mark.parametrize(
    "function, data, keywords, words",
    [
        ("fit", [Y], {"checkpoint_every": 1}, "checkpoint_every= needs .* checkpoint="),
        ("regress", [X, X], {"checkpoint_every": 1}, "checkpoint="),
        ("path", [Y], {"checkpoint_every": 1}, "output="),
        ("regress", [X, X], {"weight": "w"}, "weight= is for lists of entries"),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(function, data, keywords, words):
    with pytest.raises(ValueError, match=words):
        getattr(bigtrace, function)(*data, **keywords)


def test_only_a_fit_with_a_checkpoint_advises_resuming():
    for keywords in ({}, {"checkpoint": "saved"}):
        with pytest.warns(bigtrace.UncertifiedWarning) as caught:
            bigtrace.fit(Y, lam=5, max_time=1e-9, **keywords)
        assert ("resume" in str(caught[0].message)) == bool(keywords)


def test_a_model_fitted_to_an_output_is_saved_and_usable():
    model = bigtrace.fit("ratings.csv", "model", lam=5)
    assert model.recommend(0).equals(bigtrace.load("model").recommend(0))


@pytest.mark.parametrize(
    "ending", [["--lam", 1e-5, "--rank-max=3"], ["--lam", 5, "--max-time", 1e-9]]
)
def test_an_uncertified_fit_keeps_the_certified_model_and_says_what_to_run(cli, ending):
    cli("fit", "ratings.csv", "--lam", 9, "-o", "model")
    for _ in range(2):
        done = cli("fit", "ratings.csv", *ending, "-o", "model")
        dense.assert_certified(bigtrace.load("model.previous"), Y)
    command = shlex.split(done.err.splitlines()[-1].partition(": bigtrace ")[2])
    if "--resume" in command:
        command[command.index("--max-time") + 1] = "100"
    else:
        assert command == ["fit", "ratings.csv", "-o", "model"]
    assert cli(*command, "--json").json["status"] == "optimal"


def test_an_unfinished_path_keeps_the_finished_one(cli):
    for lams in ("30,20", "20,9"):
        assert cli("path", "ratings.csv", "--lams", lams, "-o", "path").code == 0
    assert sorted(os.listdir()) == ["path", "ratings.csv"]
    done = cli("path", "ratings.csv", "--lams", "1e4,5", "-o", "path", "--max-time", 1e-9)
    assert "path.previous" in done.err and "use --resume" in done.err
    dense.assert_certified(bigtrace.load("path.previous").model(1), Y)
    assert cli("info", "path.previous", "--verify").code == 0


def test_a_model_that_cannot_be_saved_goes_to_a_local_folder():
    with pytest.raises(bigtrace.BigtraceError, match=r"saved in .* instead") as failure:
        bigtrace.fit(bigtrace.ingest(Y), "taken", lam=5, progress=lambda _: Path("taken").touch())
    (rescued,) = Path().glob("bigtrace-rescued-*")
    assert rescued.name in str(failure.value)
    dense.assert_certified(bigtrace.load(rescued), Y)


def test_a_warm_start_without_lambda_takes_the_models_settings(cli):
    settings = {"lam": 6, "biases": True, "bias_penalty": 2, "weighting": 0.5}
    bigtrace.fit(Y[:30], "earlier", **settings)
    updated = cli("fit", "ratings.csv", "--warm-start", "earlier", "--json").json
    assert {name: updated[name] for name in settings} == settings and "trials" not in updated
    assert updated["objective"] == pytest.approx(bigtrace.fit(Y, **settings).certificate.objective)
    changed = bigtrace.fit(Y, warm_start="earlier", biases=False)
    assert (changed.lam, changed.bias_penalty, changed.weighting) == (6, None, 0.5)

    dropped = cli("fit", "ratings.csv", "--warm-start", "earlier", "--lam", 6).err
    assert all(flag in dropped for flag in ("--biases", "--weighting 0.5", "--bias-penalty 2"))
    with pytest.warns(bigtrace.DiagnosticWarning, match="with weighting=0.5, and"):
        bigtrace.fit(Y, warm_start="earlier", lam=7, biases=True, bias_penalty=2)


def test_so_does_a_regression():
    earlier = bigtrace.regress(X[:30], X[:30, :4], lam=0.1, intercept=True, scaled=True)
    updated = bigtrace.regress(X, X[:, :4], warm_start=earlier)
    assert (updated.lam, updated.has_intercept, updated.scaled) == (0.1, True, True)


@pytest.mark.parametrize(
    "stage, left", [("reading", []), ("fitting", ["model", "model.checkpoint"])]
)
def test_sigterm_exits_with_the_work_saved(stage, left):
    def progress(line):
        if line.startswith(stage):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit, match="143"):
        bigtrace.fit("ratings.csv", "model", lam=1, progress=progress)
    assert sorted(os.listdir()) == [*left, "ratings.csv"]
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_budget_too_small_for_the_factors_is_refused_in_mid_ingest():
    def batches():
        for start in range(0, 10**7, 10**5):
            ids = np.arange(start, start + 10**5)
            yield pa.record_batch({"row": ids, "col": ids % 500, "value": ids % 7 * 1.0})
        pytest.fail("the whole source was read")

    source = pa.RecordBatchReader.from_batches(next(batches()).schema, batches())
    with pytest.raises(ValueError, match=r"read so far; it needs memory=.* smaller rank_max="):
        bigtrace.fit(source, lam=5, rank_max=400, memory=resident() + 10**9)


def test_a_budget_too_small_for_any_fit_is_refused_before_the_ingest():
    read = []
    with pytest.raises(ValueError, match="too small") as refusal:
        bigtrace.fit("ratings.csv", lam=5, memory=resident() + 15 * 10**7, progress=read.append)
    advised = re.search(r"memory='(.*)'", str(refusal.value))[1]
    assert not read and bigtrace.fit("ratings.csv", lam=5, memory=advised).certificate.optimal


def test_a_path_of_clicks_is_judged_by_its_lists(example_folder):
    bigtrace.split("clicks.csv", train="train.csv", test="held.csv")
    path = bigtrace.path("train.csv", lams=[8, 4, 2], implicit=True, validation="held.csv")
    scores = [path.model(k).evaluate("held.csv", top=20).ndcg for k in range(3)]
    assert [trial.validation_ndcg for trial in path.trials] == scores
    assert path.best == np.argmax(scores)
