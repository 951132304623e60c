import pickle
import shutil
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

import bigtrace
from bigtrace.errors import InputError
from bigtrace.model import training
from tests.model.examples import dense, model_of, others, ratings, store_of


def behaviour(model):
    shuffled = np.random.default_rng(0).permutation(model.row_ids)
    tables = [model.recommend(ids, 30) for ids in (model.row_ids, shuffled)]
    errors = model.evaluate(others(ratings(*model.shape), 20, 20), top=3)
    return model.info(), model.history, model.trials, tables, errors


@pytest.mark.parametrize(("shape", "rank"), [((30, 20), 3), ((20, 30), 3), ((20, 20), 0)])
def test_a_model_survives_saving_pickling_and_its_store(tmp_path, monkeypatch, shape, rank):
    monkeypatch.setattr(training, "SEEN_CHUNK", 16)
    want = behaviour(model_of(store_of(ratings(*shape)), rank))
    model = model_of(store_of(ratings(*shape), tmp_path / "store"), rank)
    model.save(tmp_path / "model")
    model._detach()
    shutil.rmtree(tmp_path / "store")
    loaded = bigtrace.load(tmp_path / "model")
    assert behaviour(model) == behaviour(loaded) == want
    assert behaviour(pickle.loads(pickle.dumps(loaded))) == want
    loaded.settings["note"] = "saved over itself"
    loaded.save(tmp_path / "model")
    assert behaviour(loaded) == behaviour(bigtrace.load(tmp_path / "model"))


@pytest.mark.parametrize("biases", [False, True])
def test_export_loads_without_pickle(tmp_path, biases):
    table = pa.table({"row": ["007", "7", "é"], "col": [1, 2, 2], "value": [1.0, 2.0, 4.0]})
    model = model_of(store_of(table), 2, biases)
    model.export(tmp_path / "factors.npz")
    with np.load(tmp_path / "factors.npz", allow_pickle=False) as file:
        extra = {"mean", "row_bias", "col_bias", "bias_penalty"} if biases else set()
        assert set(file) == {"U", "s", "V", "row_ids", "col_ids", "lam"} | extra
        assert file["row_ids"].tolist() == ["007", "7", "é"]
        offsets = file["mean"] + file["row_bias"][:, None] + file["col_bias"] if biases else 0
        np.testing.assert_allclose(file["U"] * file["s"] @ file["V"].T + offsets, dense(model))
    with pytest.raises(InputError, match="npz"):
        model.export(tmp_path / "factors.csv")


def test_loading_something_else_says_what_to_do(tmp_path):
    store_of(ratings(), tmp_path / "store")
    for name, message in (("store", "a store of entries"), ("absent", "there is no model")):
        with pytest.raises(InputError, match=message):
            bigtrace.load(tmp_path / name)


def test_a_saved_model_predicts_without_the_solver(tmp_path):
    model_of(store_of(ratings())).save(tmp_path / "model")
    program = """if True:
        import sys, bigtrace
        model = bigtrace.load(sys.argv[1])
        model.predict(100, [500, 501]), model.recommend(100), model.similar(500)
        model.fold_in([500], [3]).recommend(exclude=[501], labels={502: "Heat"})
        print(*{"bigtrace.solver", "bigtrace.fitting", "numba", "pandas"} & set(sys.modules))
    """
    assert not subprocess.check_output([sys.executable, "-c", program, tmp_path / "model"]).split()
