"""bigtrace against softImpute, cmfrec and Surprise, in turn on the same data and cores."""

from collections.abc import Sequence
from functools import partial

from benchmarks import common
from benchmarks.peers.cases import REAL, Comparison
from benchmarks.peers.ratings import add_data_flag

METHOD = """\
Times are medians of {repeats} runs in turn, from a matrix in memory; ours include building the \
store. cmfrec is `CMF(k=50, niter=15, lambda_=20)` and Surprise is `SVD()`, which has one thread. \
Those two solve non-convex problems of their own, with biases and no certificate, so their \
distance from our optimum is no fault of theirs. Objectives, gaps and errors are recomputed from \
each solver's factors with numpy and scipy alone. A time "to" an accuracy is that of the first \
point that scores so well, with neither solver's loading of the data."""


def main(argv: Sequence[str] | None = None) -> None:
    flags = common.parser(__doc__)
    add_data_flag(flags)
    add, shown = flags.add_argument, "(default: %(default)s)"
    names = [*REAL, "large", "softimpute"]
    add("--only", nargs="+", choices=names, default=names, metavar="CASE", help="%(choices)s")
    add("--repeats", type=int, default=5, metavar="N", help=f"runs for each median {shown}")
    add("--cap", type=float, default=120, metavar="SECONDS", help=f"for a slow run {shown}")
    args = flags.parse_args(argv)
    if args.repeats < 1:
        flags.error("--repeats must be at least 1")
    if args.quick:
        args.repeats, args.cap = 1, min(args.cap, 2)

    comparison = Comparison(args)
    cases = {name: partial(comparison.certified, case) for name, case in REAL.items()}
    cases |= {"large": comparison.large, "softimpute": partial(comparison.rough, REAL["ml-1m"])}
    for name in filter(args.only.__contains__, names):
        with comparison.sheet.skipping():
            cases[name]()
    comparison.sheet.publish(args.out, "peers", args.quick, METHOD.format(repeats=args.repeats))


if __name__ == "__main__":
    main()
