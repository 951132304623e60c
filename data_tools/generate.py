"""Write a synthetic problem as FOLDER/train.parquet and FOLDER/test.parquet."""

import argparse
import sys
from collections.abc import Sequence

from bigtrace.errors import BigtraceError
from data_tools.clicks import clicks
from data_tools.synthetic import netflix, paper

EXAMPLES = """\
examples:
  python -m data_tools.generate paper -o paper --rows 50000 --cols 50000 --rank 5
  python -m data_tools.generate netflix -o netflix
  python -m data_tools.generate netflix -o small --scale 0.01
  python -m data_tools.generate netflix -o large --entries 4e8 --rank 10
  python -m data_tools.generate clicks -o clicks --entries 1e8"""


def count(text: str) -> int:
    """A whole number, which may be written as 4e8."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m data_tools.generate",
        description=__doc__,
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    kinds = parser.add_subparsers(required=True, metavar="KIND")
    for make, summary in (
        (paper, "Gaussian factors, sampled uniformly"),
        (netflix, "ratings with the Netflix Prize's shape and skew"),
        (clicks, "pairs without values, from rows with a few tastes each"),
    ):
        flags = kinds.add_parser(make.__name__, help=summary, argument_default=argparse.SUPPRESS)
        flags.set_defaults(make=make)
        add = flags.add_argument
        add("-o", "--output", required=True, metavar="FOLDER")
        for name in ("--rows", "--cols", "--rank"):
            add(name, type=count, required=make is paper, metavar="N")
        add("--entries", type=count, metavar="N", help="the number of training entries")
        add("--test-entries", type=count, metavar="N", help="default: a tenth, up to a million")
        add("--seed", type=int)
        if make is clicks:
            continue
        add("--noise", type=float, metavar="SD", help="the noise's standard deviation")
        if make is paper:
            add("--oversampling", type=float, help="entries a degree of freedom (default: 8)")
        else:
            add("--scale", type=float, help="the size, relative to the Netflix Prize's")
            add("--decay", type=float, help="component k has strength k^-DECAY")
            add("--stars", action=argparse.BooleanOptionalAction, help="round to 1 to 5")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    settings = vars(build_parser().parse_args(argv))
    make, folder = settings.pop("make"), settings.pop("output")
    try:
        problem = make(**settings)
        train, test = problem.write(folder, progress=True)
    except (BigtraceError, OSError) as error:
        sys.exit(f"error: {error}")
    rows, cols = problem.shape
    print(f"{train}: {problem.entries:,} entries of a {rows:,} × {cols:,} matrix")
    print(f"{test}: {problem.test_entries:,} held-out entries")


if __name__ == "__main__":
    main()
