import errno
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr

import bigtrace
from bigtrace.errors import BigtraceError, StorageError
from bigtrace.io import container
from bigtrace.io.container import manifest, writer
from bigtrace.store import budget
from tests.model.examples import contents, entries_of, model_of, ratings, store_of


def test_arrays_of_any_shape_come_back_through_us_and_zarr(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "ARRAY_CHUNK_BYTES", 400_000)
    arrays = {
        "scalar": np.float64(3),
        "empty": np.zeros((5, 0)),
        "nested/flags": np.array([True, False]),
        "mapped": np.arange(300_003, dtype=">i4").reshape(3, -1).T,
    }
    with container.create(tmp_path / "c", "thing", 1) as out:
        out.attrs["gap"] = np.inf
        for name, array in arrays.items():
            out.write_array(name, array)
    ours, theirs = container.open_container(tmp_path / "c", "thing", 1), zarr.open(tmp_path / "c")
    assert ours.attrs == {"gap": np.inf}
    for name, array in arrays.items():
        assert np.array_equal(ours.read_array(name), array)
        assert np.array_equal(theirs[name][...], array)


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


DAMAGE = {"missing": os.remove, "cut": lambda f: os.truncate(f, f.stat().st_size - 1), "flip": flip}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("kind", ["store", "model"])
def test_damage_to_any_file_is_named(tmp_path, kind, damage):
    folder, table = tmp_path / kind, ratings()
    if kind == "store":
        store_of(table, folder)
    else:
        model_of(store_of(table)).save(folder)

    def use():
        if kind == "store":
            return entries_of(bigtrace.open_store(folder))
        return bigtrace.load(folder).recommend(100)

    for file in [file for file in folder.rglob("*") if file.is_file()]:
        name, whole = file.relative_to(folder).as_posix(), file.read_bytes()
        DAMAGE[damage](file)
        with pytest.raises(StorageError, match=name):
            container.verify(folder)
        if not name.endswith("/zarr.json"):  # Only other Zarr readers need those.
            with pytest.raises(StorageError, match=name):
                use()
        file.write_bytes(whole)
    assert len(use())


def test_newer_versions_ask_for_an_upgrade(tmp_path, monkeypatch):
    for kind in ("store", "model", "path"):
        with container.create(tmp_path / kind, kind, 99):
            pass
        with pytest.raises(StorageError, match=r"version 99, newer .* upgrade"):
            (bigtrace.open_store if kind == "store" else bigtrace.load)(tmp_path / kind)
    with monkeypatch.context() as patch:
        patch.setattr(manifest, "LAYOUT_VERSION", 2)
        with container.create(tmp_path / "later", "store", 1):
            pass
    with pytest.raises(StorageError, match="version 2, newer"):
        bigtrace.open_store(tmp_path / "later")


def test_what_is_not_ours_is_left_untouched(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.tex").write_text("mine")
    zarr.open_group(tmp_path / "zarr", mode="w")
    model_of(store_of(ratings(), tmp_path / "annotated")).save(tmp_path / "model")
    (tmp_path / "annotated/values/notes.txt").write_text("mine")
    before = contents(tmp_path)
    for name in ("file", "file/below", "folder", "zarr", "model", "annotated"):
        with pytest.raises(StorageError, match="left untouched"):
            store_of(ratings(), tmp_path / name)
    assert contents(tmp_path) == before


def test_empty_folders_and_links_are_written_through(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    for seed in (0, 1):
        store = store_of(ratings(seed=seed), tmp_path / "link")
        assert bigtrace.open_store(tmp_path / "real").fingerprint == store.fingerprint
    assert (tmp_path / "link").is_symlink()


def test_interleaved_writers_each_publish_a_whole_container(tmp_path):
    def read():
        return container.open_container(tmp_path / "c", "thing", 1).read_array("x").tolist()

    with container.create(tmp_path / "c", "thing", 1) as slow:
        slow.write_array("x", np.ones(2))
        with container.create(tmp_path / "c", "thing", 1) as quick:
            quick.write_array("x", np.zeros(3))
        assert read() == [0, 0, 0]
    assert read() == [1, 1]


def test_racing_ingests_leave_one_whole_store(tmp_path):
    tables = [ratings(seed=seed) for seed in range(12)]

    def ingest(table):
        try:
            return store_of(table, tmp_path / "store").fingerprint == store_of(table).fingerprint
        except StorageError as error:
            return "replaced" in str(error)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(ingest, tables))
    container.verify(tmp_path / "store")
    survivor = bigtrace.open_store(tmp_path / "store").fingerprint
    assert survivor in {store_of(table).fingerprint for table in tables}
    assert os.listdir(tmp_path) == ["store"]


@pytest.mark.parametrize("job", ["ingest", "spill", "save"])
@pytest.mark.parametrize("when", ["write", "sync"])
def test_a_full_disk_keeps_the_earlier_version(tmp_path, monkeypatch, job, when):
    resource = pytest.importorskip("resource")
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN

    def write(table):
        if job == "save":
            model_of(store_of(table)).save(tmp_path / "out")
        else:
            store_of(table, tmp_path / "out", 4096)

    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write(ratings())
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    if job == "spill":
        monkeypatch.setattr(budget, "SPOOL_SHARE", 0)
    if when == "sync":
        monkeypatch.setattr(os, "fsync", no_space)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]) if when == "write" else limits)
        with pytest.raises(BigtraceError, match=r"cannot write .*(too large|No space)"):
            write(ratings(200, 50))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before
