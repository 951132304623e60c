import numpy as np
import pytest

import bigtrace
from bigtrace.fitting.selection.lam import cautious_edge
from data_tools.synthetic import netflix, paper
from tests import dense


@pytest.fixture(scope="module")
def ratings():
    return netflix(rows=600, cols=150, entries=20_000, test_entries=4000, rank=6).tables()


def test_the_choice_is_as_good_as_tuning_on_the_test_data(ratings):
    train, test = ratings
    model = bigtrace.fit(train)
    assert model.certificate.optimal
    assert model.bias_penalty is not None
    tuned = bigtrace.path(train, biases=True, weighting=0.5, lams=[20, 16, 13, 10], validation=test)
    assert 0 < tuned.best < 3
    assert model.evaluate(test).rmse < 1.005 * tuned.trials[tuned.best].validation_rmse
    (chosen,) = [trial for trial in model.trials if trial.chosen]
    assert chosen.validation_rmse == min(trial.validation_rmse for trial in model.trials)
    again = bigtrace.fit(train, **model.chosen)
    assert again.certificate.objective == pytest.approx(model.certificate.objective, rel=1e-6)


def test_a_large_search_spends_few_trials_at_the_rank_limit(monkeypatch):
    train, test = netflix(rows=3000, cols=400, entries=300_000, test_entries=9000, rank=6).tables()

    def fit():
        with pytest.warns(bigtrace.BigtraceWarning, match="raise rank_max="):
            return bigtrace.fit(train, rank_max=8)

    thorough = fit()
    monkeypatch.setattr("bigtrace.fitting.selection.completion.COSTLY_ENTRIES", 0)
    # A cautious edge would keep this search away from the limit.
    monkeypatch.setattr("bigtrace.fitting.selection.completion.cautious_edge", lambda *a: a[0])
    quick = fit()
    assert quick.certificate.optimal
    first_stages = [sum(not t.reweight for t in model.trials) for model in (quick, thorough)]
    assert first_stages[0] < first_stages[1]
    assert quick.evaluate(test).rmse < 1.005 * thorough.evaluate(test).rmse


def test_a_large_search_stays_above_the_noise_of_the_busiest_columns(monkeypatch):
    train, test = netflix(0.01, rank=6).tables()
    monkeypatch.setattr("bigtrace.fitting.selection.completion.COSTLY_ENTRIES", 0)
    model = bigtrace.fit(train)
    # Two of the six planted components are the biases. One more step in λ would give rank 70.
    assert max(trial.rank for trial in model.trials if not trial.reweight) == 4
    assert model.certificate.optimal and model.evaluate(test).rmse < 0.66


@pytest.mark.parametrize(
    "length, top, lam, expected",
    [
        (64, 68, 80, 68),  # Only noise is left.
        (64, 100, 256, 50),  # A component of signal is next, and the columns will shrink.
        (100, 121, 121, 100 * (10 / 11) / 1.06),  # The spectrum has no gap below λ.
        (64, 70, 128, 50),  # The next value will shrink too.
    ],
)
def test_the_cautious_edge(length, top, lam, expected):
    assert cautious_edge(50, length, top, lam) == pytest.approx(expected)


def test_what_is_given_is_not_chosen(ratings):
    model = bigtrace.fit(ratings[0], biases=False, weighting=0.25)
    assert {(trial.biases, trial.weighting) for trial in model.trials} == {(False, 0.25)}
    assert (model.bias_penalty, model.weighting, model.certificate.optimal) == (None, 0.25, True)


def test_the_choice_stays_within_the_rank_limit(ratings):
    with pytest.warns(bigtrace.BigtraceWarning, match="raise rank_max="):
        model = bigtrace.fit(ratings[0], rank_max=2)
    assert (model.certificate.status, model.rank) == ("optimal", 2)


@pytest.mark.parametrize("skewed", [False, True])
def test_noiseless_data_gets_a_tiny_lam_and_no_biases(skewed):
    if skewed:
        truth = dense.noisy(120, 100, share=100, noise=0)
        source = dense.noisy(120, 100, share=0.5, noise=0)
        test = dense.table(np.where(np.isnan(source), truth, np.nan))
    else:
        source, test = paper(200, 150, 3).tables()
    model = bigtrace.fit(source)
    assert (model.rank, model.bias_penalty, model.certificate.optimal) == (3, None, True)
    assert model.lam < 1e-3
    assert model.evaluate(test).rmse < 1e-4


def test_pure_noise_is_not_fitted():
    Y = np.random.default_rng(0).standard_normal((100, 80))
    model = bigtrace.fit(Y)
    assert np.abs(model.s).sum() < 0.01 * np.linalg.svd(Y, compute_uv=False).sum()


def test_too_little_data_to_choose_on():
    with pytest.warns(bigtrace.BigtraceWarning, match="only 1 held-out"):
        assert bigtrace.fit(np.array([[1.0, 2.0]])).certificate.optimal
    with pytest.raises(bigtrace.BigtraceError, match="one entry"):
        bigtrace.fit(np.array([[1.0]]))


@pytest.mark.filterwarnings("ignore:λ is chosen on only")
@pytest.mark.parametrize("seed", range(4))
def test_the_choice_can_be_certified_despite_round_off(seed):
    rng = np.random.default_rng(seed)
    for Y in (np.tile(rng.standard_normal(5), (12, 1)), 1e8 + rng.standard_normal((12, 5))):
        Y[rng.random(Y.shape) < 0.2] = np.nan
        assert bigtrace.fit(Y, seed=seed).certificate.optimal


def test_implicit_feedback_is_pointed_out():
    with pytest.warns(bigtrace.BigtraceWarning, match="every value is 1.* not zeros"):
        bigtrace.fit(dense.noisy() * 0 + 1, implicit=False)
