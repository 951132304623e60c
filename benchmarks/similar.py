"""How many of the neighbours of popular columns rest on one or two entries, on real data.

DATA is a file, which is fitted with no flags, or a model that was fitted already.
"""

import bigtrace
from benchmarks import common
from bigtrace.io.container import kind_of

POPULAR, TOP, FEW_ENTRIES = 100, 10, 2
MAX_SHARE = 0.05


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("data", metavar="DATA")
    args = flags.parse_args()
    model = bigtrace.load(args.data) if kind_of(args.data) == "model" else bigtrace.fit(args.data)
    popular = model.col_ids[(-model.col_counts).argsort(kind="stable")[:POPULAR]]
    lines = []
    for name, min_count in (("The default", None), ("`--min-count 0`", 0)):
        neighbours = model.similar(popular, TOP, min_count=min_count)["col"]
        counts = model.col_counts[model.col_map.find(neighbours)]
        share = (counts <= FEW_ENTRIES).mean()
        target = f"under {MAX_SHARE:.0%}: {common.verdict(share < MAX_SHARE)}"
        lines.append(
            [
                name,
                f"{share:.1%}",
                int(sorted(counts)[len(counts) // 2]),
                target * (min_count is None),
            ]
        )
    title = f"The {TOP} nearest columns to each of the {len(popular)} with the most entries."
    header = ["", f"With at most {FEW_ENTRIES} entries", "Median entries", "Target"]
    common.publish(args.out, "similar", title, common.table(header, lines))


if __name__ == "__main__":
    main()
