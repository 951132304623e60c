"""Memory budgets, and stores too long for 32-bit offsets."""

import errno
import subprocess
import sys
import tracemalloc
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

import bigtrace
from benchmarks.common import run_command
from bigtrace.errors import BigtraceWarning
from bigtrace.kernels.layout import padded
from bigtrace.memory import parse_memory, resident
from bigtrace.objectives.holdout import Holdout
from bigtrace.shards import plan, scratch
from bigtrace.shards.entries import Entries
from bigtrace.solver import factors
from bigtrace.store import Chunk
from data_tools.synthetic import paper
from tests.faults.examples import planted
from tests.model.examples import dense, store_of


@pytest.mark.parametrize("job", [["fit", "--lam"], ["path", "--lams"]])
def test_a_small_budget_is_refused_before_any_entry_is_read(cli, tmp_path, job):
    store_of(planted(), "store", 10**6)
    (tmp_path / "store/indices/c.0").unlink()
    refusal = cli(*job, 4, "store", "--rank-max", 30, "--memory", "100MB")
    assert refusal.code == 1 and "cannot hold the factors at rank 30" in refusal.err


def test_the_amount_that_a_refusal_names_works_and_holds(tmp_path, capfd):
    store = bigtrace.ingest(paper(40_000, 300, 3, entries=10**6).tables()[0], tmp_path / "store")
    words = ["fit", store.location, "--lam", 100, "--rank-max", 8, "-o", tmp_path / "model"]
    with pytest.raises(subprocess.CalledProcessError):
        run_command(*words, "--memory", "100MB")
    amount = capfd.readouterr().err.split("--memory ")[1].split()[0]
    done = run_command(*words, "--memory", amount)
    assert (done.result["status"], done.result["rank"]) == ("optimal", 3)
    assert done.peak_bytes < parse_memory(amount)


def test_mapped_scratch_gives_the_very_same_fit(tmp_path, monkeypatch):
    table = paper(3000, 200, 2, entries=250_000, noise=0.1).tables()[0]
    store, options = store_of(table, tmp_path / "store", 100_000), {"lam": 50, "weighting": 1}
    kept = bigtrace.fit(store, **options)
    monkeypatch.setattr("bigtrace.shards.entries.shard_factor_bytes", lambda *shape: 2**60)
    spilled = bigtrace.fit(store, **options)
    assert kept.rank == 2 and np.array_equal(spilled.U, kept.U)


def test_without_a_rank_limit_the_budget_sets_one(monkeypatch):
    monkeypatch.setattr(plan, "resident", lambda: 0)
    store = store_of(planted(2000), None, 10**6)
    budgets = [plan.LIBRARY_BYTES + extra for extra in (3_500_000, 10**8)]
    tight, ample = (plan.plan_threads(store, 1, None, budget, plan.Extras()) for budget in budgets)
    assert 1 < tight.rank_max < ample.rank_max == 40
    assert plan.shard_factor_bytes(2000, 40, padded(tight.rank_max)) <= tight.rooms[0]
    with pytest.raises(plan.BudgetTooSmall):
        plan.plan_threads(store, 1, tight.rank_max + 1, budgets[0], plan.Extras())


@pytest.fixture
def as_if_large(monkeypatch):
    """Small arrays are treated as large ones are, and temporaries of a fixed size are small."""
    monkeypatch.setattr(factors, "GATHER_ROWS", 256)
    monkeypatch.setattr("bigtrace.kernels.layout.BLOCK_ELEMENTS", 1024)
    monkeypatch.setattr("bigtrace.kernels.dense.MIN_ELEMENTS", 0)
    monkeypatch.setattr("bigtrace.kernels.dense.BLOCK_ROWS", 256)
    monkeypatch.setattr("bigtrace.objectives.passes.MAX_COPIED", 0)
    monkeypatch.setattr(scratch, "SET_ASIDE_BYTES", 1)


def traced_peak(job):
    tracemalloc.start()
    try:
        return job(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:the rank limit of")
@pytest.mark.parametrize("job", ["fit", "choice", "path", "features"])
def test_the_solver_takes_no_more_than_the_plan_allows(as_if_large, job):
    rows, rank = 8000, 14

    def solve(size):
        store = store_of(paper(size, 30, 12, entries=25 * size, noise=0.1).tables()[0], None, 2000)
        options = {"rank_max": rank, "threads": 1, "biases": True, "tol": 1e-3}
        lam = size**0.5
        jobs = {
            "fit": partial(bigtrace.fit, lam=lam),
            "choice": partial(bigtrace.fit, pattern=0),
            "path": partial(bigtrace.path, lams=[lam, 0.98 * lam, 0.96 * lam]),
            "features": partial(bigtrace.fit, lam=lam, pattern=0.5, reweight=1),
        }
        return traced_peak(lambda: jobs[job](store, **options))[1], store

    (least, _), (peak, store) = [solve(200), solve(200)][-1], solve(rows)
    streams = 4 * store.entries * (2 if job == "choice" else 1)
    allowed = plan.shard_factor_bytes(rows, 30, 16) + rows * plan.SOLVER_ROW_BYTES
    extras = {
        "choice": plan.Extras(held_entries=store.entries // 10),
        "features": plan.Extras(long_features=30, short_features=60),
    }.get(job, plan.Extras())
    allowed += extras.shard_bytes(rows, 16) + extras.solver_bytes(store, 16)
    assert allowed / 2 < peak - least - streams < allowed
    if job in ("fit", "path"):
        assert peak - least - streams < rows * (80 + 34 * 16)


@pytest.mark.filterwarnings("ignore:Not certified")
@pytest.mark.parametrize("rank, threads", [(8, 1), (40, 1), (16, 3)])
def test_the_plan_allows_for_a_short_side_as_long_as_the_other(as_if_large, rank, threads):
    size, width = 3000, padded(rank)
    store = store_of(paper(size, size, 3, entries=20 * size, noise=1).tables()[0], None, 2000)
    fit = partial(bigtrace.fit, store, lam=14, rank_max=rank, threads=threads, tol=0.1)
    fit(rank_max=1)
    model, peak = traced_peak(fit)
    allowed = plan.shard_factor_bytes(size, threads * size, width) + size * plan.SOLVER_ROW_BYTES
    allowed += plan.solver_short_bytes(size, width)
    assert model.rank == rank and allowed / 2 < peak - 4 * store.entries < allowed


@pytest.mark.parametrize("implicit", [False, True])
def test_what_is_set_aside_changes_no_result(monkeypatch, implicit):
    table = planted(600, 40)
    store = store_of(table.filter(table["value"].to_numpy() > 2), None, 2000)

    def results():
        options = {"implicit": implicit, "threads": 2}
        chosen = bigtrace.fit(store, pattern=0.5, **options)
        path = bigtrace.path(store, lams=[30, 29.9, 29.8], **options)
        return dense(chosen), chosen.row_features.matrix, dense(path.model(-1))

    in_memory = results()
    monkeypatch.setattr("bigtrace.objectives.passes.MAX_COPIED", 0)
    monkeypatch.setattr(scratch, "SET_ASIDE_BYTES", 1)
    for found, expected in zip(results(), in_memory, strict=True):
        assert found.any() and np.abs(found - expected).max() < 1e-12


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count mapped pages otherwise")
def test_an_array_that_is_set_aside_is_resident_only_while_it_is_read(tmp_path):
    array = np.arange(8e6).reshape(-1, 8)
    before, kept = resident(), scratch.set_aside(array, str(tmp_path / "store"))
    assert not kept.flags.writeable and not list(tmp_path.iterdir())
    for _ in range(2):
        assert resident() - before < array.nbytes / 4
        assert kept.sum() == array.sum() and resident() - before > array.nbytes / 2
        scratch.drop_pages(kept)
    scratch.drop_pages(array)
    assert np.array_equal(kept, array)


def test_a_full_disk_leaves_an_array_in_memory(monkeypatch):
    def full(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(scratch.tempfile, "TemporaryFile", full)
    array = np.zeros(scratch.SET_ASIDE_BYTES, np.uint8)
    with pytest.warns(BigtraceWarning, match="scratch file.*going on in memory"):
        assert scratch.set_aside(array, None) is array


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("columns, options", [(2, {}), (3, {"pattern": 0.5})])
def test_the_amount_that_a_refusal_names_allows_for_many_columns(monkeypatch, columns, options):
    monkeypatch.setattr(plan, "resident", lambda: 0)
    monkeypatch.setattr(plan, "LIBRARY_BYTES", 0)
    table = paper(130, 3000, 2, entries=20_000).tables()[0].select(range(columns))
    fit = partial(bigtrace.fit, store_of(table, None, 2000), rank_max=4, threads=1, **options)
    with pytest.raises(plan.BudgetTooSmall) as refusal:
        fit(memory=1000)
    assert fit(memory=str(refusal.value).split("'")[1], max_time=0.1).shape[0] == 130


class LongStore:
    """Rows of 30,000 entries, of which each has its place in the store as its value."""

    location, chunk_length, short_order = None, 1 << 16, np.arange(30_000)
    indptr = 30_000 * np.arange(200_001)

    def chunk(self, index):
        places = index * self.chunk_length + np.arange(self.chunk_length)
        return Chunk((places % 30_000).astype(np.int32), places.astype(float))


def test_offsets_past_32_bits():
    store = LongStore()
    assert plan.shard_bounds(store.indptr, 4) == [0, 50_000, 100_000, 150_000, 200_000]
    for edge in (2**31, 2**32):
        first = edge // 30_000 - 5
        entries = Entries(store, first, first + 10, 0)
        entries.reserve(8, 1)
        assert all(a.stop == b.start for a, b in pairwise(entries.pieces))
        values = np.concatenate([entries.read(piece).values for piece in entries.pieces])
        assert np.array_equal(values, np.arange(first * 30_000, (first + 10) * 30_000))
        for piece in entries.pieces:
            assert not entries.read(piece).indices[piece.indptr[:-1]].any()
            assert piece.indptr[-1] == len(piece)
    masks = [Holdout(0.5, 0).mask(start, start + 999) for start in (0, 2**31, 2**32)]
    assert len({mask.tobytes() for mask in masks}) == 3


@pytest.mark.parametrize("length", [9, 100_001])
def test_a_scratch_file_past_32_bits(tmp_path, length):
    file, numbers = (
        scratch.ScratchFile(str(tmp_path / "store")),
        np.arange(length, dtype=np.float32),
    )
    file.write("near", numbers)
    file._end = 2**32 + 1  # A hole, which takes no disk.
    file.write("far", -numbers)
    assert np.array_equal([file.read("near"), file.read("far")], [numbers, -numbers])
    file.close()
