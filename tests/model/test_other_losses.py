import numpy as np
import pytest

import bigtrace
from bigtrace.errors import BigtraceWarning, InputError
from tests.objectives.own_losses import Huber, Poisson, sample, table


@pytest.mark.parametrize(
    ("kind", "loss", "lam"),
    [("logistic", "logistic", 0.7), ("huber", Huber(), 3), ("poisson", Poisson(), 3)],
)
def test_fold_in_gives_back_a_training_row(kind, loss, lam):
    rows, cols, values, weights = data = sample(kind)
    options = {"biases": True, "weighting": 0.5, "weight": "weight", "tol": 1e-8}
    model = bigtrace.fit(table(*data), lam=lam, loss=loss, **options)
    assert model.rank > 1
    for row in (0, 5):
        own = rows == row
        new = model.fold_in(cols[own], values[own], weights=weights[own])
        assert new.factor == pytest.approx(model.U[row] * np.sqrt(model.s), abs=1e-4)
        assert new.bias == pytest.approx(model.row_bias[row], abs=1e-4)


def test_a_saved_logistic_model_scores_log_odds(cli):
    rows, cols, y, _ = sample("logistic")
    np.savetxt("a.csv", np.c_[rows, cols, y], "%d", ",", header="user,item,rating", comments="")
    flags = "--loss", "logistic", "--lam", 0.3, "--biases", "--json"
    assert cli("fit", "a.csv", *flags).json["status"] == "optimal"
    model = bigtrace.load("bigtrace-model.zarr")
    z, errors = model.predict(rows, cols), cli("evaluate", "a.csv", "--json").json
    assert np.abs(z).max() > 2
    assert model.mean == pytest.approx(np.log((y > 0).sum() / (y < 0).sum()))
    assert errors["rmse"] == pytest.approx(np.sqrt(np.mean((np.tanh(z / 2) - y) ** 2)))
    assert errors["loss"] == pytest.approx(np.logaddexp(0, -y * z).mean())
    assert errors["accuracy"] == pytest.approx(np.mean(y * z > 0))
    assert "accuracy" in cli("evaluate", "a.csv").out
    signs = model.fold_in([0, 1], [1, -1])
    assert model.fold_in([0, 1], [True, False]).factor == pytest.approx(signs.factor)
    with pytest.warns(BigtraceWarning, match="trained on"):
        assert model.evaluate(table(rows, cols, 1.0 * (y > 0))).loss == pytest.approx(
            errors["loss"]
        )
    with pytest.raises(InputError, match="one given to fold-in is 0"):
        model.fold_in([0, 1, 2], [1, 0, -1])
    with pytest.raises(InputError, match=r"one given to evaluate is -?5"):
        model.evaluate(table(rows, cols, 5 * y))


def test_a_loaded_model_asks_for_its_own_loss(tmp_path):
    rows, cols, counts, _ = sample("poisson")
    fitted = bigtrace.fit(table(rows[::2], cols[::2], counts[::2]), lam=3, loss=Poisson())
    rows, cols, counts = (
        x[1::2][fitted.known(rows[1::2], cols[1::2])] for x in (rows, cols, counts)
    )
    entries = table(rows, cols, counts)
    fitted.save(tmp_path / "model")
    model = bigtrace.load(tmp_path / "model")
    z = model.predict(rows, cols)
    assert z == pytest.approx(fitted.predict(rows, cols))
    with pytest.raises(InputError, match=r"code of the poisson loss.*use_loss"):
        model.evaluate(entries)
    with pytest.raises(InputError, match="fitted with the poisson loss, not huber"):
        model.use_loss(Huber())
    errors = model.use_loss(Poisson()).evaluate(entries)
    assert errors == fitted.evaluate(entries)
    assert errors.mae == pytest.approx(np.abs(np.exp(z) - counts).mean())
    assert errors.accuracy is None
