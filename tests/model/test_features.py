import pickle

import numpy as np
import pyarrow as pa
import pytest

import bigtrace
from bigtrace.errors import BigtraceWarning, InputError
from tests.model.examples import model_of, ratings, store_of

ROWS, COLS = 30, 20
RNG = np.random.default_rng(3)
# The last two ids of each table have no entries.
USERS = pa.table(
    {
        "row": 100 + np.arange(ROWS + 2),
        "age": RNG.normal(40, 10, ROWS + 2).round(1),
        "job": RNG.choice(["cook", "clerk", "nurse"], ROWS + 2),
    }
)
FILMS = pa.table(
    {
        "col": 500 + np.arange(COLS + 2),
        "length": RNG.normal(100, 20, COLS + 2).round(1),
        "genres": RNG.choice(["Action|Comedy", "Action", "Comedy|Drama", "Drama"], COLS + 2),
    }
)
FEATURES = {"row_features": USERS, "col_features": FILMS, "pattern": 0.5, "weighting": 0.5}
PROBLEMS = {
    "squared": {"lam": 5, "biases": True, "reweight": 1.5},
    "logistic": {"lam": 1, "biases": True, "loss": "logistic"},
    "implicit": {"lam": 3, "implicit": True, "unobserved_weight": 0.3, "confidence": 1},
}


def entries(kind):
    table = ratings(ROWS, COLS)
    if kind == "logistic":
        return table.set_column(2, "value", pa.array(np.sign(table["value"].to_numpy() - 2.9)))
    return table


@pytest.fixture(scope="module")
def models():
    fitted = {}

    def model(kind):
        if kind not in fitted:
            fitted[kind] = bigtrace.fit(entries(kind), **FEATURES, **PROBLEMS[kind], tol=1e-9)
            assert fitted[kind].rank > 2
        return fitted[kind]

    return model


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_training_row_gives_back_its_factor(models, kind, tmp_path):
    models(kind).save(tmp_path / "model")
    model, table = bigtrace.load(tmp_path / "model"), entries(kind)
    want = (model.U * np.sqrt(model.s))[:ROWS]
    rows = model.fold_in_rows(table)
    np.testing.assert_allclose(rows.factors, want, atol=1e-4)
    np.testing.assert_allclose(
        rows.biases, 0 if model.implicit else model.row_bias[:ROWS], atol=1e-4
    )

    own = table.filter(table["row"].to_numpy() == 104)
    for given in ({"row_id": 104}, {"features": USERS.to_pylist()[4]}):
        row = model.fold_in(own["col"], own["value"], **given)
        np.testing.assert_allclose(row.factor, want[4], atol=1e-4)
    assert np.abs(model.fold_in(own["col"], own["value"]).factor - want[4]).max() > 1e-3


def test_rows_under_new_ids_take_their_features_from_a_table(models, tmp_path):
    import pyarrow.csv

    model, table = models("squared"), entries("squared")
    renamed = [t.set_column(0, "row", pa.array(t["row"].to_numpy() + 900)) for t in (table, USERS)]
    pyarrow.csv.write_csv(renamed[1].select(["job", "row", "age"]), tmp_path / "users.csv")
    rows = model.fold_in_rows(renamed[0], features=tmp_path / "users.csv")
    np.testing.assert_allclose(rows.factors, model.U * np.sqrt(model.s), atol=1e-4)


@pytest.mark.parametrize("kind", ["squared", "logistic"])
def test_an_id_described_after_the_fit_equals_one_described_before(models, kind):
    model, user, film = models(kind), USERS.to_pylist()[-1], FILMS.to_pylist()[-1]
    row_want = model.predict(user["row"], model.col_ids, clip=False)
    col_want = model.predict(model.row_ids, film["col"], clip=False)
    assert np.ptp(col_want - model.row_bias) > 0.01
    row, column = model.fold_in(features=user), model.new_column(film)
    np.testing.assert_allclose(row.predict(model.col_ids, clip=False), row_want, atol=1e-4)
    np.testing.assert_allclose(column.predict(model.row_ids, clip=False), col_want, atol=1e-4)
    assert column.similar(1, min_count=0)["col"].to_pylist() == [film["col"]]

    larger = model.extended([user | {"row": "ann"}], pa.Table.from_pylist([film | {"col": 7}]))
    assert (larger.shape, model.shape) == ((ROWS + 3, COLS + 3), (ROWS + 2, COLS + 2))
    np.testing.assert_allclose(
        larger.predict("ann", model.col_ids, clip=False), row_want, atol=1e-4
    )
    np.testing.assert_allclose(larger.predict(model.row_ids, 7, clip=False), col_want, atol=1e-4)


def test_an_extended_model_recommends_its_new_ids_and_is_saved(models, tmp_path):
    model = models("squared")
    with pytest.warns(BigtraceWarning, match="keep their features"):
        larger = model.extended({"row": 1, "age": 30}, {"col": [7, 500], "length": [90, 1]})
    larger.save(tmp_path / "model")
    for copy in (larger, bigtrace.load(tmp_path / "model"), pickle.loads(pickle.dumps(larger))):
        before, after = (m.recommend(100, 99)["col"].to_pylist() for m in (model, copy))
        assert {520, 521} < set(before) and [col for col in after if col != 7] == before
        assert len(after) == len(before) + 1 and len(copy.recommend(1, 99)) == COLS + 3
        assert len(copy.fold_in([7, 500], [5, 1]).recommend(99)) == COLS + 1


def test_clicks_add_up_and_zeros_are_no_clicks(models):
    model = models("implicit")
    counted = model.fold_in([500, 501, 502], [3, 1, 0])
    np.testing.assert_allclose(model.fold_in([500, 501, 500, 500]).factor, counted.factor)
    np.testing.assert_allclose(model.fold_in({500: 3, 501: 1}).factor, counted.factor)
    assert np.abs(model.fold_in([500, 501]).factor - counted.factor).max() > 1e-3
    assert 502 in counted.recommend(99)["col"].to_pylist()
    pairs = model.fold_in_rows({"user": ["a"] * 4, "item": [500, 501, 500, 500]})
    np.testing.assert_allclose(pairs.factors[0], counted.factor)
    with pytest.raises(InputError, match="-1 is negative"):
        model.fold_in([500], [-1])
    with pytest.warns(BigtraceWarning, match="a score of 0"):
        assert model.predict("stranger", 500) == 0


@pytest.mark.parametrize("kind", ["squared", "implicit"])
def test_the_export_and_the_settings_pose_the_same_problem(models, kind, tmp_path):
    model, table = models(kind), entries(kind)
    model.export(tmp_path / "factors.npz")
    file = dict(np.load(tmp_path / "factors.npz", allow_pickle=False))
    i, j, y = (
        table["row"].to_numpy() - 100,
        table["col"].to_numpy() - 500,
        table["value"].to_numpy(),
    )
    X, roots = file["U"] * file["s"] @ file["V"].T, []
    for side, counts in (("row", model.row_counts), ("col", model.col_counts)):
        diagonal = np.where(counts > 0, 0.5 + 0.5 * counts / counts[counts > 0].mean(), 1)
        roots.append(np.linalg.pinv(np.hstack([np.diag(diagonal**-0.5), file[f"{side}_features"]])))
    objective = file["lam"] * np.linalg.norm(roots[0] @ X @ roots[1].T, "nuc")
    if model.implicit:
        objective += model.confidence.weights(y) @ (X[i, j] - 1) ** 2
        objective += file["unobserved_weight"] * (X**2).sum()
    else:
        objective += (
            (file["mean"] + file["row_bias"][i] + file["col_bias"][j] + X[i, j] - y) ** 2
        ).sum()
        for side in ("row", "col"):
            bias, G = file[f"{side}_bias"], file[f"{side}_bias_features"]
            objective += (
                file["bias_penalty"] * bias @ np.linalg.solve(np.eye(len(G)) + G @ G.T, bias)
            )
    assert objective == pytest.approx(model.certificate.objective, rel=1e-7)

    settings = model.problem_settings() | {"row_features": USERS, "col_features": FILMS}
    again = bigtrace.fit(table, lam=model.lam, **settings)
    assert again.certificate.objective == pytest.approx(objective, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.new_column({"colour": "red"}), "colour"),
        (lambda m: m.new_column(FILMS), "of one column, not 22"),
        (lambda m: m.fold_in([500]), "needs one"),
        (lambda m: m.extended(), "give a table"),
        (lambda m: m.extended(col_features={"length": [1, 2]}), "no column of ids"),
        (lambda m: m.extended(col_features={"col": [7, 7], "length": [1, 2]}), "repeats the id 7"),
        (lambda m: m.extended(col_features={"col": [7, None], "length": [1, 2]}), "row 2 .* no id"),
        (lambda m: model_of(store_of(ratings())).fold_in(features={"age": 1}), "row_features="),
    ],
)
def test_bad_descriptions_are_refused(models, call, message):
    with pytest.raises(InputError, match=message):
        call(models("squared"))
