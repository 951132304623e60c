import numpy as np
import pandas as pd
import pytest

import bigtrace
from bigtrace import BigtraceError, BigtraceWarning

RNG = np.random.default_rng(0)
GRID = pd.MultiIndex.from_product(
    [[f"c{k}" for k in range(30)], range(2000, 2020)], names=["country", "year"]
).to_frame(index=False)
TRUTH = np.outer(RNG.uniform(2, 70, 30), np.linspace(1, 1.5, 20)).ravel() + RNG.normal(size=600)
BLANK = RNG.random(600) < 0.2
TABLE = GRID.assign(value=np.where(BLANK, np.nan, TRUTH))


@pytest.fixture(scope="module")
def predictions():
    model = bigtrace.fit(TABLE.dropna(), row="country", col="year", value="value")
    return model.predict(GRID["country"][BLANK], GRID["year"][BLANK], clip=True)


@pytest.mark.parametrize("options", [{}, {"layout": "entries"}, {"row": "country"}])
def test_the_fills_are_those_of_fit_and_predict(options, predictions):
    filled = bigtrace.complete(TABLE, **options)
    pd.testing.assert_frame_equal(filled[~BLANK], TABLE[~BLANK])
    np.testing.assert_allclose(filled["value"][BLANK], predictions, rtol=1e-6)
    assert np.sqrt(np.mean((filled["value"] - TRUTH)[BLANK] ** 2)) < 1.5


def test_a_file_with_other_columns_and_intervals(cli):
    TABLE.assign(code=TABLE["country"].str.upper())[["value", "country", "code", "year"]].to_csv(
        "a"
    )
    result = cli("complete", "a", "-o", "out.csv", "--interval", 0.9, "--json").json
    filled = pd.read_csv("out.csv", index_col=0)
    assert list(filled) == ["value", "country", "code", "year", "low", "high"]
    assert (result["layout"], result["filled"]) == ("entries", BLANK.sum())
    covered = (filled["low"] <= TRUTH) & (filled["high"] >= TRUTH)
    assert 0.8 < covered[BLANK].mean() < 1 and (filled["high"] - filled["low"]).max() < 10


def test_indicators_in_their_own_units():
    truth = (RNG.normal(size=(60, 1)) + 0.1 * RNG.normal(size=(60, 4)) + 9) * [1e4, 1, 0.01, 50]
    table = pd.DataFrame(truth, columns=list("abcd")).stack().rename("amount").reset_index()
    blank = np.arange(240) % 7 == 0
    filled = bigtrace.complete(table.assign(amount=table["amount"].mask(blank)))
    np.testing.assert_allclose(filled["amount"], truth.ravel(), rtol=0.2)
    assert np.std((filled["amount"] / truth.ravel())[blank]) < 0.04


def test_weights_reach_the_fit():
    table = TABLE.assign(w=RNG.uniform(0.1, 2, 600))
    roles = {"row": "country", "col": "year", "value": "value", "weight": "w"}
    model = bigtrace.fit(table.dropna(), lam=5, **roles)
    expected = model.predict(GRID["country"][BLANK], GRID["year"][BLANK])
    np.testing.assert_allclose(bigtrace.complete(table, lam=5, **roles)["value"][BLANK], expected)


def test_a_wide_table_with_a_category_is_not_taken_for_long():
    table = pd.DataFrame({"sex": list("mf") * 20, "age": np.arange(40) // 4 + 20})
    table["pay"] = (100.0 * table["age"]).mask(np.arange(40) == 9)
    filled, summary = bigtrace.complete(table, return_summary=True)
    assert summary.info["layout"] == "wide" and filled["pay"][9] == pytest.approx(2200, abs=5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"delimiter": ";"}, "delimiter= has no effect on a data frame"),
        ({"skip_bad_rows": True}, "skip_bad_rows= has no effect"),
        ({"layout": "entries", "exclude": []}, "exclude= has no effect on a long table"),
    ],
)
def test_no_option_is_dropped_in_silence(options, words):
    with pytest.warns(BigtraceWarning, match=words):
        bigtrace.complete(TABLE, lam=5, **options)


def test_refusals():
    with pytest.raises(BigtraceError, match="no column 'nation'"):
        bigtrace.complete(TABLE, row="nation")
    with pytest.raises(BigtraceError, match="row 3 has no id in 'country'"):
        bigtrace.complete(TABLE.assign(country=GRID["country"].drop(2)), layout="entries")


def test_intervals_with_an_explicit_lam():
    filled = bigtrace.complete(TABLE, lam=10, biases=True, interval=0.9)
    assert 0.8 < ((filled["low"] <= TRUTH) & (filled["high"] >= TRUTH))[BLANK].mean() < 1
