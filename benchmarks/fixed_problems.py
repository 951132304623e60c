"""Record or compare the objectives and pass counts of a few fixed problems.

A change that only moves or renames code must leave every number as it is. Pass counts depend on
the processor's vector width, so record and compare on one machine:

    python -m benchmarks.fixed_problems --record before.json [--ratings FILE]
    python -m benchmarks.fixed_problems --compare before.json [--ratings FILE]
"""

import argparse
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import bigtrace

FIELDS = ("status", "rank", "objective", "gradient_passes", "hessian_passes", "lanczos_passes")


def sample(rows: int, cols: int, rank: int, noise: float, seed: int) -> np.ndarray:
    """A low-rank matrix plus noise, with NaN in the unobserved cells. Rows differ in density."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, cols))
    values += noise * rng.standard_normal(values.shape)
    observed = rng.random(values.shape) < rng.uniform(0.2, 0.6, (rows, 1))
    return np.where(observed, values, np.nan)


def problems(ratings: str | None = None) -> dict[str, Callable[[], list[Any]]]:
    """For each problem, a function that solves it and returns its certificates."""
    noisy = sample(300, 200, 4, 1.0, 0)
    stars = np.rint(3.5 + 0.5 * noisy).clip(1, 5)
    rng = np.random.default_rng(1)
    X = rng.standard_normal((200, 30))
    Y = X @ rng.standard_normal((30, 3)) @ rng.standard_normal((3, 12)) + rng.random((200, 12))

    def fit(source: Any, **settings: Any) -> Callable[[], list[Any]]:
        return lambda: [bigtrace.fit(source, threads=2, **settings).certificate]

    def path() -> list[Any]:
        result = bigtrace.path(noisy, lams=[120, 100, 80, 60, 40], threads=2)
        return [result.model(k).certificate for k in range(len(result))]

    chosen = {
        "stars": fit(stars, lam=18),
        "biases and weighting": fit(stars, lam=16, biases=True, weighting=0.5),
        "noiseless": fit(sample(300, 200, 4, 0.0, 2), lam=1e-5, rank_max=20),
        "rank limit": fit(noisy, lam=5, rank_max=6),
        "logistic": fit(np.sign(noisy), lam=8, loss="logistic", biases=True),
        "path": path,
        "regression": lambda: [bigtrace.regress(X, Y, lam=40, threads=2).certificate],
        "polar": fit(noisy, lam=50, geometry="polar"),
    }
    return chosen if ratings is None else {**chosen, "real ratings": fit(ratings, lam=30)}


def measure(solve: Callable[[], list[Any]]) -> list[dict[str, Any]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bigtrace.BigtraceWarning)
        return [{name: getattr(found, name) for name in FIELDS} for found in solve()]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--record", type=Path, metavar="FILE")
    action.add_argument("--compare", type=Path, metavar="FILE")
    parser.add_argument("--ratings", metavar="FILE", help="real ratings, such as MovieLens 100K")
    args = parser.parse_args()
    results = {name: measure(solve) for name, solve in problems(args.ratings).items()}
    if args.record:
        args.record.write_text(json.dumps(results, indent=1) + "\n")
        return
    recorded = json.loads(args.compare.read_text())
    changed = [name for name in results if results[name] != recorded.get(name)]
    for name in changed:
        print(f"{name}:\n  was {recorded.get(name)}\n  now {results[name]}")
    print(f"{len(results) - len(changed)} of {len(results)} problems are unchanged")
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
