import numpy as np
import pyarrow as pa
import pytest

from bigtrace.errors import BigtraceWarning, InputError
from bigtrace.model import pair_sort, ranking, seen
from bigtrace.store import store as store_module
from tests.model.examples import dense, model_of, others, ratings, store_of

TRAIN = ratings(40, 50, share=0.3)


def dense_figures(scores, model, pairs, top):
    """Recall, NDCG and coverage by their definitions. The last row of `scores` is for new rows."""
    trained = set(zip(TRAIN["row"].to_pylist(), TRAIN["col"].to_pylist(), strict=True))
    recalls, gains, listed = [], [], set()
    for row in {row for row, _ in pairs}:
        wanted = {col for own, col in pairs if own == row}
        order = 500 + np.argsort(-scores[row - 100 if row < 140 else -1], kind="stable")
        best = [col for col in order if (row, col) not in trained][:top]
        hits = [place + 1 for place, col in enumerate(best) if col in wanted]
        ideal = sum(1 / np.log2(place + 2) for place in range(min(top, len(wanted))))
        recalls.append(len(hits) / len(wanted))
        gains.append(sum(1 / np.log2(place + 1) for place in hits) / ideal)
        listed.update(best)
    return np.mean(recalls), np.mean(gains), len(listed) / model.shape[1]


@pytest.mark.parametrize("spilled", [False, True])
@pytest.mark.parametrize(("top", "relevant"), [(5, None), (3, 4), (200, None)])
def test_ranking_figures_equal_a_dense_computation(monkeypatch, spilled, top, relevant):
    # It has unknown rows, unknown columns, pairs that were trained on, and repeats.
    test = ratings(44, 55, share=0.15, seed=1)
    source = pa.concat_tables([test, test[:50]])
    if spilled:
        monkeypatch.setattr(pair_sort, "RUN_LENGTH", 64)
        monkeypatch.setattr(pair_sort, "ROW_RANGES", 16)
        monkeypatch.setattr(ranking, "BLOCK_SCORES", 2000)
        monkeypatch.setattr(seen, "PIECE", 40)
        monkeypatch.setattr(store_module, "BATCH_LENGTH", 30)
        source = store_of(pa.table(test.to_pydict()))
    model = model_of(store_of(TRAIN))
    with pytest.warns(BigtraceWarning) as caught:
        result = model.evaluate(source, top=top, relevant=relevant)

    lines = list(zip(*test.to_pydict().values(), strict=True))
    pairs = {(row, col) for row, col, value in lines if value >= (relevant or 0)}
    scores = np.vstack([dense(model), model.col_bias]), np.tile(model.col_counts, (41, 1))
    for line, matrix in zip(result.ranking_comparison(), scores, strict=True):
        assert line[1:] == pytest.approx(dense_figures(matrix, model, pairs, top))
    assert result.ranked_rows == len({row for row, _ in pairs})
    assert result.trained_on == len(test.join(TRAIN, ["row", "col"], join_type="left semi")) > 0
    assert f"trained on {result.trained_on} of" in str(caught[-1].message)
    assert f"recall@{top}" in result.describe() and result.info()["recall"] == result.recall


def test_bare_pairs_judge_lists_and_have_no_errors():
    model, test = model_of(store_of(TRAIN)), others(TRAIN, 40, 50)
    pairs = test.select(["row", "col"])
    rated, bare = model.evaluate(test, top=5), model.evaluate(pairs, top=5)
    assert bare.ranking_comparison() == rated.ranking_comparison()
    assert (bare.rmse, bare.comparison(), bare.trained_on) == (None, [], 0)
    assert rated.rmse == model.evaluate(test).rmse and "recall" not in model.evaluate(test).info()
    for source, settings, message in [
        (pairs, {}, "no values.*top=10"),
        (pairs, {"top": 5, "relevant": 4}, "no values for relevant="),
        (test, {"relevant": 4}, "needs top="),
        (test, {"top": 5, "relevant": 6}, "no entry has a value of 6 or more"),
        (test, {"top": 0}, "at least 1"),
    ]:
        with pytest.raises(InputError, match=message):
            model.evaluate(source, **settings)


def test_an_implicit_model_is_judged_by_its_lists_alone():
    model, test = model_of(store_of(TRAIN), biases=False), others(TRAIN, 40, 50)
    want = model.evaluate(test, top=20, relevant=3)
    model = model_of(store_of(TRAIN), biases=False, unobserved_weight=0.5)
    counts = test.set_column(2, "value", pa.array(7.0 * (test["value"].to_numpy() >= 3)))
    result = model.evaluate(counts)
    assert result.rmse is None and result.ranking_comparison() == want.ranking_comparison()
