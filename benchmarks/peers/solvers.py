"""The solvers that run in this process. Each is set up as a job, and only the job is timed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import Any

from threadpoolctl import threadpool_limits

import bigtrace
from benchmarks import common
from benchmarks.peers.ratings import Ratings, Unavailable
from benchmarks.peers.scoring import Factors

THREADS = 2
YARDSTICK = {"k": 50, "niter": 15, "lambda_": 20}


@dataclass(frozen=True)
class Answer:
    """Only bigtrace has a model, with a certificate."""

    factors: Factors
    model: Any = None


Job = Callable[[], Answer]


def ours(train: Ratings, **options: Any) -> Job:
    """It starts from the same scipy matrix as cmfrec, so the time includes building the store."""
    matrix = train.matrix()

    def job() -> Answer:
        with warnings.catch_warnings(action="ignore", category=bigtrace.UncertifiedWarning):
            model = bigtrace.fit(matrix, threads=THREADS, **options)
        offsets = model.mean, model.row_bias, model.col_bias
        return Answer(Factors(model.U * model.s, model.V, *offsets), model)

    return job


def cmfrec(train: Ratings, **changes: Any) -> Job:
    """The yardstick, unless `changes` say otherwise."""
    module, matrix = import_peer("cmfrec", "cmfrec"), train.matrix()
    settings = {**YARDSTICK, "nthreads": THREADS, "precompute_for_predictions": False, **changes}

    def job() -> Answer:
        # Its own threads call BLAS, whose threads would fight them for the cores.
        with threadpool_limits(1, "blas"):
            fit = module.CMF(**settings).fit(matrix)
        return Answer(Factors(fit.A_, fit.B_, fit.glob_mean_, fit.user_bias_, fit.item_bias_))

    return job


def surprise(train: Ratings) -> Job:
    """SVD with its defaults. It has one thread, and its training set is built off the clock."""
    module = import_peer("surprise", "scikit-surprise")
    reader = module.Reader(rating_scale=(train.values.min(), train.values.max()))
    data = module.Dataset.load_from_df(train.table(), reader).build_full_trainset()
    rows = list(map(data.to_inner_uid, range(train.shape[0])))
    cols = list(map(data.to_inner_iid, range(train.shape[1])))

    def job() -> Answer:
        fit = module.SVD(random_state=0).fit(data)
        offsets = data.global_mean, fit.bu[rows], fit.bi[cols]
        return Answer(Factors(fit.pu[rows], fit.qi[cols], *offsets))

    return job


def import_peer(module: str, package: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise Unavailable(f"{package} is not installed (pip install {package})") from None


def versions() -> str:
    found = [f"bigtrace {bigtrace.__version__}"]
    for package in ("cmfrec", "implicit", "myfm", "scikit-surprise", "scipy"):
        try:
            found.append(f"{package} {version(package)}")
        except ImportError:
            continue
    return ", ".join(found)


def race(jobs: dict[str, Callable[[], Any]], repeats: int) -> tuple[dict[str, float], dict]:
    """The median seconds and the last result of each job. The median leaves out a cold start."""
    results = {}

    def keep(name: str) -> None:
        results[name] = jobs[name]()

    return common.medians({name: partial(keep, name) for name in jobs}, repeats), results
