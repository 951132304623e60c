"""R's softImpute (Hastie and Mazumder), which solves the same problem with half our λ."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.peers.ratings import Ratings, Unavailable
from benchmarks.peers.scoring import Factors
from benchmarks.peers.solvers import THREADS

DRIVER = Path(__file__).with_suffix(".R")
# Sweeps between two answers. Fewer would place the crossing better, but each answer costs one more.
SWEEPS = 8
_DESCRIBE = 'cat(format(packageVersion("softImpute")), extSoftVersion()[["BLAS"]])'


def describe() -> str:
    """Its version and R's BLAS. R's default, the reference BLAS, slows it down."""
    if shutil.which("Rscript") is None:
        raise Unavailable("softImpute is not installed (there is no Rscript)")
    found = subprocess.run(["Rscript", "-e", _DESCRIBE], capture_output=True, text=True)
    if found.returncode:
        raise Unavailable('softImpute is not installed (in R: install.packages("softImpute"))')
    version, _, blas = found.stdout.partition(" ")
    return f"softImpute {version} on {'/'.join(Path(blas).parts[-2:]) or 'the BLAS within R'}"


def answers(
    train: Ratings, lam: float, rank_max: int, first_rank: int = 0
) -> Iterator[tuple[float, Factors]]:
    """Ever better answers, each with the seconds that a run which stopped there would take.

    With `first_rank`, it first converges at that rank and takes the result as its warm start.
    R waits, with its clock stopped, while the caller holds an answer.
    """
    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([train.rows + 1, train.cols + 1, train.values]).tofile(f"{folder}/entries")
        command = ["Rscript", *map(str, [DRIVER, folder, lam / 2, rank_max, first_rank, SWEEPS])]
        env = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(THREADS))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=env, **pipes) as process:
            for line in process.stdout:
                seconds, rank = line.split()
                left, right = np.split(
                    np.fromfile(f"{folder}/factors"), [train.shape[0] * int(rank)]
                )
                left, right = (side.reshape(int(rank), -1).T for side in (left, right))
                live = left.any(axis=0)
                yield float(seconds), Factors(left[:, live], right[:, live])
                print(file=process.stdin, flush=True)
    raise RuntimeError(f"softImpute's driver failed with status {process.returncode}")
