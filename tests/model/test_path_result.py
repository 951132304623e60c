import gc
import os
import shutil

import pytest

import bigtrace
from bigtrace.errors import InputError, StorageError
from bigtrace.io.container import local
from bigtrace.model import PathWriter
from tests.model.examples import contents, model_of, ratings, store_of


@pytest.fixture(scope="module")
def models():
    store = store_of(ratings())
    return [model_of(store, rank=k, lam=8 / 2**k, seed=k) for k in range(3)]


def write(folder, models, errors=(0.9, 0.7, 0.8), **settings):
    writer = PathWriter(folder, **settings)
    for model, error in zip(models, errors, strict=False):
        writer.add(model, error)
    return writer


def test_points_come_back_and_share_their_ids(tmp_path, models):
    write(tmp_path / "path", models, settings={"ratio": 0.5}).finish("the last λ")
    path = bigtrace.load(tmp_path / "path")
    assert (len(path), path.best, path.iterations) == (3, 1, 21)
    assert (path.settings, path.stop_reason) == ({"ratio": 0.5}, "the last λ")
    assert path.points == [model.certificate for model in models]
    for found in (path.model(), path.model(-2), bigtrace.load(tmp_path / "path/points/1")):
        assert found.recommend(100) == models[1].recommend(100)
    assert not (tmp_path / "path/points/1/tables").exists()
    shutil.copytree(tmp_path / "path/points/1", tmp_path / "moved")
    with pytest.raises(StorageError, match="load it from there and save it"):
        bigtrace.load(tmp_path / "moved")
    path.model().save(tmp_path / "alone")
    shutil.rmtree(tmp_path / "path")
    assert bigtrace.load(tmp_path / "alone").recommend(100) == models[1].recommend(100)


def test_without_errors_there_is_no_best_point(models):
    path = write(None, models, [None] * 3).finish("done")
    for k, message in ((None, "no validation errors"), (3, "no point 3")):
        with pytest.raises(InputError, match=message):
            path.model(k)


def test_a_temporary_path_lasts_as_long_as_its_models(models):
    path = write(None, models).finish("done")
    model, folder = path.model(), path._folder
    del path
    gc.collect()
    assert model.recommend(100) == models[1].recommend(100)
    del model
    gc.collect()
    assert not folder.exists()


def test_a_new_path_replaces_an_old_one_at_its_first_point(tmp_path, models):
    old = write(tmp_path / "path", models).finish("done")
    writer = PathWriter(tmp_path / "path")
    assert len(bigtrace.load(tmp_path / "path")) == 3
    writer.add(models[2])
    assert os.listdir(tmp_path / "path/points") == ["0"]
    assert bigtrace.load(tmp_path / "path").stop_reason is None
    with pytest.raises(StorageError, match="replaced"):
        old.model(0)


@pytest.mark.parametrize("name", ["notes.txt", "points/notes.txt", "points/1/notes.txt"])
def test_a_path_with_a_users_file_is_not_replaced(tmp_path, models, name):
    write(tmp_path / "path", models)
    (tmp_path / "path" / name).write_text("mine")
    with pytest.raises(StorageError, match=r"notes\.txt.*left untouched"):
        PathWriter(tmp_path / "path")


@pytest.mark.parametrize("resume", [False, True])
def test_a_second_writer_stops_the_first(tmp_path, models, resume):
    first = write(tmp_path / "path", models[:1])
    second = write(tmp_path / "path", models[1:], resume=resume)
    before = contents(tmp_path)
    with pytest.raises(StorageError, match="another run"):
        first.add(models[0])
    assert contents(tmp_path) == before
    assert [point.lam for point in second.finish("done").points] == [8, 4, 2][1 - resume :]


def test_damage_to_the_index_or_the_points_is_found(tmp_path, models):
    for name in ("path", "other"):
        write(tmp_path / name, models).finish("done")
    index = tmp_path / "path/points.json"
    whole, other = index.read_bytes(), (tmp_path / "other/points.json").read_bytes()
    for data in (b"", whole[:-1], whole.replace(b"0.7", b"0.1"), other, None):
        index.unlink() if data is None else index.write_bytes(data)
        with pytest.raises(StorageError, match=r"points\.json"):
            bigtrace.load(tmp_path / "path")
    index.write_bytes(whole)
    shutil.rmtree(tmp_path / "path/points/1")
    (tmp_path / "path/points/2").rename(tmp_path / "path/points/1")
    for k in (1, 2):
        with pytest.raises(StorageError, match=f"damaged: points/{k}"):
            bigtrace.load(tmp_path / "path").model(k)


def test_a_point_opens_no_more_files_as_the_path_grows(tmp_path, monkeypatch, models):
    reads, read = [], local.LocalPlace.read
    monkeypatch.setattr(local.LocalPlace, "read", lambda *a: reads.append(1) or read(*a))
    writer, counts = write(tmp_path / "path", models[:1]), set()
    for _ in range(8):
        reads.clear()
        writer.add(models[1])
        counts.add(len(reads))
    assert len(counts) == 1


def test_the_best_point_of_a_ranked_path_has_the_highest_ndcg():
    store, writer = store_of(ratings()), PathWriter()
    for lam, ndcg in ((4, 0.0), (2, 0.3), (1, 0.2)):
        writer.add(
            model_of(store, biases=False, lam=lam, unobserved_weight=1), validation_ndcg=ndcg
        )
    path = writer.finish("done")
    assert (path.best, path.model().lam, path.info()["points"][2]["validation_ndcg"]) == (1, 2, 0.2)
    assert "NDCG" in path.describe() and "0.30000  optimal, best" in path.describe()
