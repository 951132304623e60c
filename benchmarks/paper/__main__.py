"""Repeat the experiments of Mishra, Meyer, Bach and Sepulchre, beside the paper's figures.

The sections `yeast` and `movielens` need real data, and are skipped without it.
"""

import sys
import tempfile
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

import bigtrace
from benchmarks import common
from benchmarks.paper import diagonal, races, recovery, regression
from benchmarks.paper.setting import GEOMETRIES, Setting

SECTIONS = {
    "recovery": recovery.table_of_errors,
    "path": recovery.path,
    "diagonal": diagonal.compare,
    "convergence": races.convergence,
    "scaling": races.scaling,
    "large": races.large,
    "regression": regression.noise_levels,
    "yeast": regression.yeast,
    "movielens": recovery.movielens,
}


def main() -> None:
    flags = common.parser(__doc__)
    add = flags.add_argument
    add("--only", nargs="+", choices=SECTIONS, metavar="SECTION", help=", ".join(SECTIONS))
    add("--yeast", type=Path, metavar="DIR", help="x.csv and y.csv of the R package spls")
    add("--movielens", type=Path, metavar="FILE", help="MovieLens 100K ratings")
    args = flags.parse_args()
    needed = [args.yeast / name for name in ("x.csv", "y.csv")] if args.yeast else []
    for file in [*needed, args.movielens]:
        if file is not None and not file.exists():
            flags.error(f"there is no file {file}")

    # The tables show every status.
    warnings.simplefilter("ignore", bigtrace.UncertifiedWarning)
    parts = ["# The paper's experiments", "Every solver runs on one thread."]
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        setting = Setting(args.quick, args.out, Path(folder), args.yeast, args.movielens)
        # Kernels compile on first use, for each width of the factors.
        warm_up = setting.instance(100, 100, 10, entries=8000)
        for geometry in GEOMETRIES:
            warm_up.fit(1.0, geometry)
        for name in args.only or SECTIONS:
            seconds, text = common.timed(lambda name=name: SECTIONS[name](setting))
            print(f"{name}: {seconds:.0f} s", file=sys.stderr)
            parts += text
    common.publish(args.out, "-".join(["paper", *(args.only or [])]), *parts)


if __name__ == "__main__":
    main()
