from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from bigtrace.errors import BigtraceWarning, InputError
from bigtrace.model import baseline, ranking, seen
from tests.model.examples import dense, entries_of, model_of, others, ratings, store_of


@pytest.mark.parametrize("biases", [False, True])
@pytest.mark.parametrize("rank", [0, 3])
def test_predictions_and_clipping(rank, biases):
    model = model_of(store_of(ratings()), rank, biases)
    i, j = np.indices(model.shape).reshape(2, -1)
    raw = dense(model).ravel()
    for clip in (None, False, True):
        want = raw.clip(1, 5) if clip or (clip is None and biases) else raw
        np.testing.assert_allclose(model.predict(i + 100, j + 500, clip=clip), want, atol=1e-13)


def test_ids_in_any_form():
    model = model_of(store_of(ratings()), biases=False)
    want = dense(model)[1, 2]
    for row in (101, "101", 101.0, np.int16(101), np.array(101), pa.scalar(101)):
        assert model.predict(row, 502) == pytest.approx(want)
        assert isinstance(model.predict(row, 502), float)
        assert model.recommend(row, 1)["row"].to_pylist() == [101]
    for cols in ([502, "502"], (502 for _ in "ab"), pa.array([502, 502])):
        assert model.predict(101, cols) == pytest.approx([want, want])
    assert model.predict([], []).shape == (0,)
    with pytest.raises(InputError, match="2 row ids and 3 column ids"):
        model.predict([100, 101], [500, 501, 502])


@pytest.mark.parametrize("biases", [False, True])
def test_unknown_ids_fall_back_and_warn(biases):
    model = model_of(store_of(ratings()), biases=biases)
    rows, cols = [100, 100, "new", None], [500, 9, 501, 9]
    with pytest.warns(BigtraceWarning, match="3 of 4 pairs") as caught:
        scores = model.predict(rows, cols, clip=False)
    assert caught[0].filename == __file__
    known = [model.row_bias[0], model.col_bias[1], 0] if biases else [0, 0, 0]
    assert scores[1:] == pytest.approx(model.data_mean + np.array(known))
    assert model.known(rows, cols).tolist() == [True, False, False, False]


def brute_force(model, store, top, include_seen):
    observed, lines = entries_of(store), []
    for row, scores in zip(model.row_ids, dense(model), strict=True):
        order = np.lexsort((-model.col_counts, -scores))
        order = [j for j in order if include_seen or (row, model.col_ids[j]) not in observed]
        lines += [(row, k + 1, model.col_ids[j], scores[j]) for k, j in enumerate(order[:top])]
    return np.array(lines)


@pytest.mark.parametrize("shape", [(40, 12), (25, 700)])
@pytest.mark.parametrize("case", ["plain", "biases", "rank 0", "near ties"])
def test_recommendations_equal_brute_force(monkeypatch, shape, case):
    monkeypatch.setattr(ranking, "BLOCK_SCORES", 6000)
    monkeypatch.setattr(seen, "PIECE", 500)
    monkeypatch.setattr(seen, "IN_MEMORY_BYTES", 1000)
    store = store_of(ratings(*shape, share=0.7), chunk_length=333)
    model = model_of(store, 0 if case == "rank 0" else 4, biases=case == "biases")
    if case == "near ties":  # Closer than float32 can tell apart.
        model.V[:] = model.V[0] + 1e-8 * model.V
    for top, include_seen in ((5, False), (5, True), (1000, False)):
        blocks = model.recommend_blocks(None, top, include_seen=include_seen, clip=False)
        found = np.column_stack(pa.concat_tables(blocks).columns[:4])
        want = brute_force(model, store, top, include_seen)
        np.testing.assert_allclose(found, want, rtol=0, atol=1e-12)


def test_recommending_for_unknown_rows():
    model = model_of(store_of(ratings()))
    with pytest.warns(BigtraceWarning, match="1 of 2 row ids, such as 7"):
        table = model.recommend([100, 7], 1)
    assert table["unknown"].to_pylist() == [False, True]
    assert table["col"][1].as_py() == 500 + model.col_bias.argmax()
    with pytest.raises(InputError, match="does not know the row id 7"):
        model.recommend(7)
    with pytest.raises(InputError, match="at least 1"):
        model.recommend(100, 0)


def test_similar_columns():
    model = model_of(store_of(ratings()))
    factors = model.V * np.sqrt(model.s)
    cosines = factors @ factors[3] / np.linalg.norm(factors, axis=1) / np.linalg.norm(factors[3])
    order, table = np.argsort(-cosines)[1:], model.similar(503, 99)
    assert table["col"].to_pylist() == (500 + order).tolist()
    np.testing.assert_allclose(table["similarity"], cosines[order])
    with pytest.warns(BigtraceWarning, match="factor of zero"):
        assert len(model_of(store_of(ratings()), 0).similar(503)) == 0
    with pytest.raises(InputError, match="does not know the column id 3"):
        model.similar(3)


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
@pytest.mark.parametrize("weighted", [False, True])
def test_evaluation_beside_the_exact_baselines(monkeypatch, shape, weighted):
    monkeypatch.setattr(baseline, "SWEEPS", 60)
    train = ratings(*shape, weighted=weighted)
    test = others(train, *shape, weighted)
    model = model_of(store_of(train, chunk_length=5 if weighted else 64))

    def unpack(table):
        i, j, y, *w = (column.to_numpy() for column in table.columns)
        design = np.hstack([np.eye(shape[0])[i - 100], np.eye(shape[1])[j - 500]])
        return design, dense(model)[i - 100, j - 500], y, w[0] if w else np.ones(len(y))

    design, _, y, w = unpack(train)
    biases = np.linalg.solve(design.T * w @ design + 5 * np.eye(50), w * (y - y.mean()) @ design)
    design, scores, truth, w = unpack(test)
    result = model.evaluate(store_of(test))
    guesses = [scores.clip(1, 5), y.mean() + design @ biases, y.mean()]
    for (_, rmse, mae), guess in zip(result.comparison(), guesses, strict=True):
        assert rmse**2 == pytest.approx(np.average((guess - truth) ** 2, weights=w))
        assert mae == pytest.approx(np.average(abs(guess - truth), weights=w))
    assert (result.count, result.unknown) == (len(test), 0)


def test_an_implicit_model_explains_its_rank_limit_in_its_own_words():
    for weight, words in ((0, "overfit"), (1, "may still rank well")):
        model = model_of(store_of(ratings()), biases=False, unobserved_weight=weight)
        model.certificate = replace(model.certificate, status="rank_limit")
        assert words in model.describe()
    model.chosen = {"lam": model.lam}
    assert "usual for sparse implicit feedback" in model.describe()
