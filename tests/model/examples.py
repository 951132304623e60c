"""Small stores and models with known contents, for tests that need no solver."""

from contextlib import ExitStack

import numpy as np
import pyarrow as pa

from bigtrace import Certificate, Model
from bigtrace.certificate import Step, Trial
from bigtrace.io.readers import ReadOptions
from bigtrace.store.build import build_store


def ratings(rows=30, cols=20, share=0.4, seed=0, weighted=False):
    """Shuffled entries with row ids from 100 and column ids from 500, none of them empty."""
    rng = np.random.default_rng(seed)
    mask = rng.random((rows, cols)) < share
    steps = np.arange(max(rows, cols))
    mask[steps % rows, steps % cols] = True
    i, j = rng.permutation(np.argwhere(mask)).T
    columns = {"row": i + 100, "col": j + 500, "value": rng.integers(2, 11, len(i)) / 2}
    return pa.table(columns | ({"weight": rng.uniform(0.2, 3, len(i))} if weighted else {}))


def others(table, rows=30, cols=20, weighted=False):
    """Entries over the same ids, at none of the table's pairs."""
    new = ratings(rows, cols, seed=1, weighted=weighted)
    keys = [1000 * part["row"].to_numpy() + part["col"].to_numpy() for part in (new, table)]
    return new.filter(~np.isin(*keys))


def store_of(table, output=None, chunk_length=64, duplicates="last"):
    options = ReadOptions(weight="weight" if "weight" in table.column_names else None)
    return build_store(table, output, options, duplicates, None, False, ExitStack(), chunk_length)


def entries_of(store):
    """{(row id, column id): (value[, weight])}, decoded from the layout that the solver reads."""
    chunks = [store.chunk(k) for k in range(-(-store.entries // store.chunk_length))]
    short, *numbers = (np.concatenate(c) for c in zip(*chunks, strict=True) if c[0] is not None)
    long = np.repeat(np.arange(len(store.indptr) - 1), np.diff(store.indptr))
    rows, cols = (long, store.short_order[short])[:: -1 if store.transposed else 1]
    pairs = zip(store.row_ids[rows].tolist(), store.col_ids[cols].tolist(), strict=True)
    return dict(zip(pairs, zip(*(n.tolist() for n in numbers), strict=True), strict=True))


def model_of(store, rank=3, biases=True, lam=2.0, seed=0, **more):
    """Random factors over a store's ids."""
    rng = np.random.default_rng(seed)
    mean = float(np.mean([numbers[0] for numbers in entries_of(store).values()]))
    offsets = {
        "mean": mean,
        "row_bias": rng.normal(size=store.rows),
        "col_bias": rng.normal(size=store.cols),
        "bias_penalty": 5.0,
    }
    return Model(
        U=rng.normal(size=(store.rows, rank)),
        s=np.arange(rank, 0, -1) / 2,
        V=rng.normal(size=(store.cols, rank)),
        row_map=store.row_map,
        col_map=store.col_map,
        certificate=Certificate("optimal", lam, rank, 10.0, 1e-6, 1e-7, lam, 1e-5, 7, 0.5),
        history=[Step(1, 0.1, lam, rank, 11.0, np.inf, None)],
        trials=[Trial(lam, rank, 1e-7, 0.9, chosen=True)],
        row_counts=store.row_counts,
        col_counts=store.col_counts,
        value_range=store.value_range,
        data_mean=mean,
        seen=store,
        **more,
        **(offsets if biases else {}),
    )


def dense(model):
    """Every score, unclipped."""
    scores = model.U * model.s @ model.V.T + model.mean
    return scores if model.row_bias is None else scores + model.row_bias[:, None] + model.col_bias


def contents(folder):
    return {str(file): file.read_bytes() for file in folder.rglob("*") if file.is_file()}
