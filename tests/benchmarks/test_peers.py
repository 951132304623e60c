import sys
from contextlib import closing
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

from benchmarks import accuracy
from benchmarks.peers import __main__ as peers
from benchmarks.peers import curves, ratings, scoring, softimpute, solvers
from benchmarks.peers.ratings import Unavailable
from benchmarks.peers.scoring import Factors

LAM = 12.0


def table(rows=40, cols=30):
    rng = np.random.default_rng(0)
    stars = 3 + rng.normal(0, 0.7, (rows, 2)) @ rng.normal(size=(2, cols))
    i, j = rng.permutation(np.argwhere(rng.random(stars.shape) < 0.6)).T
    values = (stars[i, j] + rng.normal(0, 0.3, len(i))).round().clip(0, 5)
    return pd.DataFrame({"row": 2 * i, "col": j + 7, "value": values})


@pytest.fixture(scope="module")
def train():
    return ratings.numbered(table(), None)[0]


@pytest.mark.parametrize("dense_side", [scoring.DENSE_SIDE, 0])
@pytest.mark.parametrize("cols", [30, 220])
def test_scores_agree_with_dense_algebra(cols, dense_side, monkeypatch):
    monkeypatch.setattr(scoring, "DENSE_SIDE", dense_side)
    train = ratings.numbered(table(cols=cols), None)[0]
    best = solvers.ours(train, lam=LAM, tol=1e-8)().factors
    short = Factors(best.left[:, :1], best.right[:, :1])
    biased = Factors(best.left, best.right, 0.5, np.linspace(0, 1, 40), np.linspace(1, 0, cols))
    gaps = []
    for factors in (best, short, biased):
        X = factors.left @ factors.right.T
        if factors is biased:
            X += 0.5 + biased.row_bias[:, None] + biased.col_bias
        S = np.zeros(train.shape)
        S[train.rows, train.cols] = 2 * (X[train.rows, train.cols] - train.values)
        primal = (S**2).sum() / 4 + LAM * np.linalg.norm(X, "nuc")
        M = S * min(1, LAM / np.linalg.norm(S, 2))
        dual = -(M**2).sum() / 4 - M[train.rows, train.cols] @ train.values
        assert scoring.objective(factors, train, LAM) == pytest.approx(primal, 1e-12)
        gaps.append(scoring.relative_gap(factors, train, LAM))
        assert gaps[-1] >= (primal - dual) / abs(dual) - 1e-11
    assert gaps[0] < 1e-8 and min(gaps[1:]) > 0.01


def test_the_test_error_is_evaluates_also_for_unknown_ids(train):
    test = ratings.Ratings(np.array([0, -1, 3]), np.array([2, 5, -1]), np.ones(3), train.shape)
    answer = solvers.ours(train, lam=LAM, biases=True)()
    with pytest.warns(UserWarning, match="2 of 3"):
        expected = answer.model.evaluate(test.table()).rmse
    assert scoring.rmse(answer.factors, train, test) == pytest.approx(expected)


def test_our_curve_ends_at_the_optimum(train):
    optimum = solvers.ours(train, lam=LAM, tol=1e-9)().model.certificate.objective
    seconds, errors = np.transpose(
        curves.follow(curves.our_answers(train, LAM, 2), train, LAM, optimum)
    )
    assert errors[0] == pytest.approx(train.values @ train.values / optimum - 1)
    assert abs(errors[-1]) < 1e-5 and (np.diff(seconds) >= 0).all()


def test_softimpute_is_given_the_same_problem(train):
    try:
        softimpute.describe()
    except Unavailable as missing:
        pytest.skip(str(missing))
    optimum = solvers.ours(train, lam=LAM, tol=1e-9)().model.certificate.objective
    with closing(softimpute.answers(train, LAM, 10, 2)) as answers:
        few = (answer for answer, _ in zip(answers, range(30), strict=False))
        assert abs(curves.follow(few, train, LAM, optimum, 1e-7)[-1][1]) <= 1e-7


@pytest.mark.skipif(not find_spec("surprise"), reason="Surprise is not installed")
def test_surprises_factors_are_put_in_our_order(train):
    shuffled = ratings.Ratings(train.rows[::-1], train.cols, train.values, train.shape)
    factors = solvers.surprise(train)().factors
    assert scoring.rmse(factors, train, train) < 0.8 * scoring.rmse(factors, train, shuffled)


@pytest.mark.parametrize(("main", "name"), [(peers.main, "peers"), (accuracy.main, "accuracy")])
def test_what_is_missing_is_skipped_and_named(main, name, tmp_path, monkeypatch):
    for module in ("cmfrec", "myfm", "surprise"):
        monkeypatch.setitem(sys.modules, module, None)
    table().to_csv(tmp_path / "ml-latest-small.csv", index=False)
    only = ["--only", "ml-latest-small", "ml-100k"]
    main(["--quick", "--data", str(tmp_path), "--out", str(tmp_path), *only])
    text = (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    for words in ("cmfrec is not installed", "surprise is not installed", "holds no ml-100k"):
        assert words in text
    assert "optimal" in text and "Time over" not in text
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(Unavailable, match="no Rscript"):
        softimpute.describe()
