"""Netflix scale, on synthetic data: memory budgets, the cost of a pass, and a Dask cluster.

Each section writes its own file in --out, so they can be run one at a time. The full sizes need
about 10 GB in --work, and up to 10 GB more of scratch files.
"""

from pathlib import Path

from benchmarks.common import parser, publish
from benchmarks.scale import cluster, rows, single

SECTIONS = {
    "automatic": single.automatic,
    "square": single.square,
    "netflix": single.netflix,
    "large": single.large,
    "growth": single.growth,
    "rows": rows.rows,
    "cluster": cluster.compare,
    "cluster-traffic": cluster.traffic,
    "cluster-ingest": cluster.ingest,
}


def main() -> None:
    flags = parser(__doc__)
    add = flags.add_argument
    add("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), metavar="SECTION")
    add("--work", type=Path, default=Path("benchmark-data"), metavar="DIR", help="kept and reused")
    shares = {"type": float, "nargs": "+", "default": [0.1, 1.0], "metavar": "SHARE"}
    add("--shares", **shares, help="of Netflix's size, for the section automatic (0.1 1)")
    add("--lam", type=float, help="for the section netflix; the default gives a rank near 50")
    add("--max-time", type=float, default=900, metavar="SECONDS", help="for each fit (900)")
    flags.epilog = f"sections: {', '.join(SECTIONS)}"
    args = flags.parse_args()
    for name in args.only:
        publish(args.out, f"scale-{name}", *SECTIONS[name](args))


if __name__ == "__main__":
    main()
