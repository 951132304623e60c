"""Coverage and width of the 90% prediction intervals of a fit with no flags, on real ratings.

Each data set is a file, of which a random tenth is held out, or TRAIN,TEST. TRAIN may be a model
that was fitted already. The peer is the interval of one width for all entries, around the same
predictions and cut to the same range, whose width is set on the test entries to the same coverage.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import bigtrace
from benchmarks import common
from bigtrace.io.container import kind_of
from bigtrace.io.readers import read_entries
from bigtrace.model.scoring import at_positions
from data_tools.synthetic import netflix

LEVEL = 0.9
COVERAGE, MIN_SPARSE_COVERAGE, MAX_WIDTH_RATIO = (0.89, 0.92), 0.87, 1.02
HEADER = [
    "Data",
    "Coverage",
    "In the fifth with the sparsest rows",
    "With the sparsest columns",
    "With an unknown id (entries)",
    "Mean width",
    "Over the constant interval's",
    "Targets",
]


def measure(model: bigtrace.Model, test: Any) -> list[Any]:
    values = np.concatenate([batch.values for batch in read_entries(test)])
    with warnings.catch_warnings(action="ignore", category=bigtrace.BigtraceWarning):
        table = model.predict(test, interval=LEVEL)
    centre, unknown, low, high = (column.to_numpy() for column in table.columns[2:])
    inside = (low <= values) & (values <= high)
    sparse = [
        inside[
            at_positions(counts, ids.find(table[side])).argsort(kind="stable")[: len(table) // 5]
        ]
        for side, ids, counts in (
            ("row", model.row_map, model.row_counts),
            ("col", model.col_map, model.col_counts),
        )
    ]
    half = np.quantile(np.abs(values - centre), inside.mean())
    limits = model.value_range if model.bias_penalty is not None else (-np.inf, np.inf)
    constant = (centre + half).clip(*limits) - (centre - half).clip(*limits)
    ratio = (high - low).mean() / constant.mean()
    met = (
        COVERAGE[0] <= inside.mean() <= COVERAGE[1]
        and sparse[0].mean() >= MIN_SPARSE_COVERAGE
        and ratio <= MAX_WIDTH_RATIO
    )
    return [
        *(f"{part.mean():.1%}" for part in (inside, *sparse)),
        f"{inside[unknown].mean():.1%} ({unknown.sum():,})" if unknown.any() else "none",
        float((high - low).mean()),
        f"{ratio:.3f}",
        common.verdict(met),
    ]


def fitted_and_test(data: str) -> tuple[bigtrace.Model, Any]:
    train, test = data.split(",") if "," in data else bigtrace.split(data)
    if isinstance(train, str) and kind_of(train) == "model":
        return bigtrace.load(train), test
    return bigtrace.fit(train), test


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("data", nargs="*", metavar="FILE or TRAIN,TEST")
    args = flags.parse_args()
    if args.quick and not args.data:
        args.out.mkdir(parents=True, exist_ok=True)
        args.data = [",".join(map(str, netflix(0.0003, rank=2).write(args.out, True)))]
    if not args.data:
        flags.error("name at least one data set, or give --quick")
    lines = [
        ["/".join(Path(data.split(",")[0]).parts[-2:]), *measure(*fitted_and_test(data))]
        for data in args.data
    ]
    title = (
        f"{LEVEL:.0%} intervals. The targets are a coverage of {COVERAGE[0]:.0%} to "
        f"{COVERAGE[1]:.0%}, at least {MIN_SPARSE_COVERAGE:.0%} in the sparsest rows, and a width "
        f"of at most {MAX_WIDTH_RATIO} times the constant interval's."
    )
    common.publish(args.out, "intervals", title, common.table(HEADER, lines))


if __name__ == "__main__":
    main()
