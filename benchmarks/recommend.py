"""The top 10 for every row of a Netflix-sized model: time and peak memory. Synthetic data.

The entries are Netflix-shaped and the factors random, so no fit is needed. The peer is plain
numpy (a float64 product and argpartition, in blocks), timed on a sample of the rows.
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import bigtrace
from benchmarks import common
from data_tools.synthetic import netflix

RANK, TOP = 50, 10
TARGET_BYTES = 10**9
SAMPLE_ROWS, PEER_BLOCK = 4000, 250


def random_model(store: bigtrace.Store) -> bigtrace.Model:
    rng = np.random.default_rng(0)
    return bigtrace.Model(
        U=rng.standard_normal((store.rows, RANK)),
        s=1 / np.arange(1, RANK + 1),
        V=rng.standard_normal((store.cols, RANK)),
        row_map=store.row_map,
        col_map=store.col_map,
        certificate=bigtrace.Certificate(
            "iteration_limit", 1.0, RANK, np.inf, np.inf, np.inf, np.inf, 1e-5, 0, 0.0
        ),
        row_counts=store.row_counts,
        col_counts=store.col_counts,
        value_range=store.value_range,
        data_mean=3.6,
        seen=store,
    )


def plain_numpy(model: bigtrace.Model, seen: tuple[np.ndarray, ...], rows: int) -> np.ndarray:
    """The best scores of the first rows. `seen` holds their entries' rows, sorted, and columns."""
    best = []
    for start in range(0, rows, PEER_BLOCK):
        stop = min(start + PEER_BLOCK, rows)
        scores = model.U[start:stop] * model.s @ model.V.T
        span = slice(*np.searchsorted(seen[0], [start, stop]))
        scores[seen[0][span] - start, seen[1][span]] = -np.inf
        leaders = np.take_along_axis(scores, scores.argpartition(-TOP)[:, -TOP:], 1)
        best.append(-np.sort(-leaders))
    return np.concatenate(best)


def main() -> None:
    args = common.parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        train, _ = netflix(0.002 if args.quick else 1, rank=2, test_entries=0).write(folder, True)
        store = bigtrace.ingest(train, folder / "store.zarr", progress=True)
        model, output = random_model(store), folder / "top.parquet"
        saving, _ = common.timed(lambda: model.save(folder / "model.zarr"))
        run = common.run_command("recommend", "--all", "-m", folder / "model.zarr", "-o", output)

        # Ids count from 0 and none is empty, so they are also positions.
        rows = min(SAMPLE_ROWS, store.rows)
        sample = pq.read_table(train, filters=[("row", "<", rows)]).sort_by("row")
        seen = sample["row"].to_numpy(), sample["col"].to_numpy()
        seconds, best = common.timed(lambda: plain_numpy(model, seen, rows))
        ours = pq.read_table(output, filters=[("row", "<", rows)])["score"]
        np.testing.assert_allclose(ours, best[best > -np.inf], rtol=1e-10, atol=1e-12)

    peer = seconds * store.rows / rows
    met = common.verdict(run.peak_bytes < TARGET_BYTES)
    lines = [
        ["Peak memory of `recommend --all`, MB", run.peak_bytes // 10**6, f"under 1000: {met}"],
        ["Its time, with start-up and the Parquet file, s", run.seconds, ""],
        [f"Plain numpy, scaled up from {rows:,} rows, s", peer, ""],
        ["Ours over numpy's", run.seconds / peer, ""],
        ["Saving the model, s", saving, ""],
    ]
    title = (
        f"The top {TOP} for {store.rows:,} rows × {store.cols:,} columns at rank {RANK}, "
        f"leaving out {store.entries:,} seen entries (synthetic)."
    )
    common.publish(args.out, "recommend", title, common.table(["", "Measured", "Target"], lines))


if __name__ == "__main__":
    main()
