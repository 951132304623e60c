import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bigtrace.service import watch
from tests.report.fitted import make_model, start_path


def best(model, row=1):
    return {"recommendations": model.recommend(row).select(["col", "score"]).to_pylist()}


def ask(service, row=1):
    return service.get("/v1/recommend", params={"row": row}).json()


def test_no_request_fails_or_mixes_models_during_switches(serve):
    models = [make_model(rank=k + 1, seed=k) for k in range(4)]
    service, done, expected = serve(models[0]), threading.Event(), [best(m) for m in models]

    def hammer():
        answers = [ask(service)]
        while not done.is_set():
            answers.append(ask(service))
        return [expected.index(answer) for answer in answers]

    with ThreadPoolExecutor(2) as pool:
        clients = [pool.submit(hammer) for _ in range(2)]
        try:
            for k in (1, 2, 3):
                models[k].save(service.path)
                assert ask(service, 20) == best(models[k - 1], 20)
                service.watcher.check()
                assert ask(service) == expected[k]
        finally:
            done.set()
    assert all(client.result() == sorted(client.result()) for client in clients)
    assert "at rank 4" in service.get("/").text
    service.watcher.check()
    assert "bigtrace_model_reloads_total 3.0" in service.get("/metrics").text


def altered(path, name):
    make_model(seed=1).save(path)
    chunk = next((path / name).glob("c*"))
    chunk.write_bytes(bytes(chunk.stat().st_size))


DAMAGE = {
    "U/c": lambda path: altered(path, "U"),
    "seen_cols/c": lambda path: altered(path, "seen_cols"),
    "zarr.json is damaged": lambda path: (path / "zarr.json").write_bytes(b""),
    "there is no model": shutil.rmtree,
    "not finite": lambda path: make_model(s=np.full(4, np.nan)).save(path),
}


@pytest.mark.parametrize("words", DAMAGE)
def test_a_damaged_model_leaves_the_old_one_and_says_so(serve, monkeypatch, words):
    monkeypatch.setattr(watch, "POLL_SECONDS", 0)
    old, new = make_model(), make_model(seed=2)
    service = serve(old)
    DAMAGE[words](service.path)
    service.watcher.check()
    service.watcher.check()
    assert ask(service) == best(old)
    assert [words in line for line in service.said] == [True]
    assert words in service.get("/v1/model").json()["reload_error"]
    assert service.get("/healthz").json() == {"status": "stale", "certified": True}
    assert "bigtrace_model_stale 1.0" in service.get("/metrics").text

    shutil.rmtree(service.path, ignore_errors=True)
    new.save(service.path)
    service.watcher.check()
    assert ask(service) == best(new)
    assert service.get("/healthz").json() == {"status": "ok", "certified": True}


def test_a_slow_copy_is_taken_up_when_it_is_whole(serve, monkeypatch, tmp_path):
    monkeypatch.setattr(watch, "POLL_SECONDS", 0)
    service, new = serve(make_model()), make_model(seed=1)
    new.save(service.path)
    (service.path / "V").rename(tmp_path / "V")
    service.watcher.check()
    assert "missing" in service.watcher.error
    (tmp_path / "V").rename(service.path / "V")
    service.watcher.check()
    assert ask(service) == best(new)


def test_a_path_gives_its_best_point_once_it_has_finished(serve, tmp_path):
    start_path(tmp_path / "path.zarr", [1.0, 0.9, 0.95]).finish("done")
    service = serve(path=tmp_path / "path.zarr")
    writer = start_path(service.path, [1.0, 0.9, 0.8])
    service.watcher.check()
    assert service.get("/v1/model").json()["rank"] == 2
    assert "not finished" in service.watcher.error
    writer.finish("done")
    service.watcher.check()
    assert service.get("/v1/model").json()["rank"] == 3


def test_a_model_at_a_url_is_watched(serve, tmp_path):
    service, new = serve(make_model(), path=f"memory://{tmp_path.name}/m.zarr"), make_model(seed=1)
    service.watcher.check()
    assert service.watcher.reloads == 0
    new.save(service.path)
    service.watcher.check()
    assert ask(service) == best(new)
