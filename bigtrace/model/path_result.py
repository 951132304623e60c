"""A regularisation path on disk: the ids once, a folder for each point, and an index."""

import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from bigtrace.certificate import Certificate, Trial
from bigtrace.errors import InputError, StorageError
from bigtrace.io.container import check_writable, create, is_url, kind_of, locate, open_container
from bigtrace.io.container.manifest import POINTS
from bigtrace.io.container.reader import place_of, verify
from bigtrace.io.container.staging import exclusive
from bigtrace.model import files
from bigtrace.model.files import PATH_KIND, PATH_VERSION
from bigtrace.model.model import Model
from bigtrace.model.model_loading import load_model
from bigtrace.model.path_index import PathIndex
from bigtrace.model.records import from_record, plain, to_record
from bigtrace.model.regression import load_regression
from bigtrace.model.reportable import Reportable
from bigtrace.model.training import Training
from bigtrace.spelling import option


class _Scratch:
    """A temporary folder that lasts as long as anything refers to this object."""

    def __init__(self) -> None:
        self.folder = tempfile.mkdtemp(prefix="bigtrace-path-")
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)


class PathResult(Reportable):
    """The points of a path, in the order of fitting. Their models stay on disk until asked for.

    Attributes
    ----------
    points : list of Certificate
    trials : list of Trial
        Each point's λ, rank and validation error.
    best : int or None
        The point with the least validation error, or for an implicit problem the highest NDCG.
    iterations : int
        The solver's iterations over all points.
    stop_reason : str or None
        Why the path ended. It is None for a path that did not finish.
    settings : dict

    Examples
    --------
    >>> len(bigtrace.path(store, lams=[20, 10]))
    2
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder = _local_folder(path)
        self._root = open_container(path, PATH_KIND, PATH_VERSION)
        self._training: Training | None = None
        self._scratch: _Scratch | None = None
        self.settings: dict[str, Any] = self._root.attrs["settings"]
        index = PathIndex(self._folder, self._root.fingerprint)
        self._records, self.stop_reason = index.records, index.stop_reason
        self.points = [from_record(Certificate, r["certificate"]) for r in self._records]
        trials = [from_record(Trial, record["trial"]) for record in self._records]
        costs = {k: cost for k, t in enumerate(trials) if (cost := _cost(t)) is not None}
        self.best: int | None = min(costs, key=costs.__getitem__, default=None)
        self.trials = [replace(trial, chosen=k == self.best) for k, trial in enumerate(trials)]
        self.iterations = sum(point.iterations for point in self.points)

    @property
    def _ranked(self) -> bool:
        return any(trial.validation_ndcg is not None for trial in self.trials)

    def __len__(self) -> int:
        return len(self.points)

    def model(self, k: int | None = None) -> Any:
        """Load the model of one point.

        Parameters
        ----------
        k : int, optional
            The point, counted from 0 or back from −1. By default, the best one.

        Returns
        -------
        Model or RegressionModel

        Examples
        --------
        >>> path = bigtrace.path(store, lams=[20, 10])
        >>> path.model(-1).lam
        10.0
        """
        if k is None and (k := 0 if len(self) == 1 else self.best) is None:
            raise InputError(
                f"this path has no validation errors to choose among its {len(self)} points; "
                f"name one, such as {self._folder / 'points' / '0'} or .model(0) in Python"
            )
        if not -len(self) <= k < len(self):
            raise InputError(f"there is no point {k}: this path has {len(self)}, counted from 0")
        k %= len(self)
        folder = self._point(k)
        model: Any
        if self._records[k]["kind"] == files.KIND:
            self._training = self._training or Training.read(self._root)
            model = load_model(folder, self._training)
            model.trials = tuple(replace(t, chosen=j == k) for j, t in enumerate(self.trials))
            # The model reads its seen entries from the folder, which must outlive it.
            vars(self._training)["_scratch"] = self._scratch
        else:
            model = load_regression(folder)
        self._point(k)
        return model

    def _point(self, k: int) -> Path:
        """The folder of point k, if it holds what the index says."""
        folder = self._folder / POINTS / str(k)
        if _fingerprint(folder) != self._records[k]["fingerprint"]:
            raise self._root.damaged(f"{POINTS}/{k} is missing, or is not the point that was saved")
        return folder

    def _verify_points(self) -> None:
        for k in range(len(self)):
            verify(self._point(k))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the best point's factors, or the list of points.

        Parameters
        ----------
        path : path
            An .npz file gets the factors. A .csv, .tsv, .parquet or .xlsx file gets the list.

        Examples
        --------
        >>> path = bigtrace.path(store, lams=[20, 10])
        >>> path.export("points.csv")
        """
        if os.fspath(path).lower().endswith(".npz"):
            self.model().export(path)
            return
        import pyarrow as pa

        from bigtrace.io.writers import table_writer

        with table_writer(path) as writer:
            writer.write(pa.Table.from_pylist(self.info()["points"]))

    def info(self) -> dict[str, Any]:
        """The points and the settings.

        Returns
        -------
        dict
            It holds only JSON's types.

        Examples
        --------
        >>> path = bigtrace.path(store, lams=[20, 10])
        >>> len(path.info()["points"])
        2
        """
        points = [
            {"point": k, **asdict(point), "validation_rmse": trial.validation_rmse}
            | ({"validation_ndcg": trial.validation_ndcg} if self._ranked else {})
            for k, (point, trial) in enumerate(zip(self.points, self.trials, strict=True))
        ]
        return {
            "kind": PATH_KIND,
            "points": points,
            "iterations": self.iterations,
            "best": self.best,
            "stop_reason": self.stop_reason,
            "settings": self.settings,
        }

    def describe(self) -> str:
        """A table of the points, and why the path ended.

        Returns
        -------
        str

        Examples
        --------
        >>> path = bigtrace.path(store, lams=[20, 10])
        >>> path.describe().splitlines()[-1]
        '2 points in ... iterations. Stopped: ...'
        """
        figure = "NDCG" if self._ranked else "validation"
        lines = [f"{'point':>5} {'λ':>11} {'rank':>5} {'gap':>9} {figure:>11}  status"]
        for k, (point, trial) in enumerate(zip(self.points, self.trials, strict=True)):
            error = "-" if (cost := _cost(trial)) is None else f"{abs(cost):#.5g}"
            lines.append(
                f"{k:>5} {point.lam:>11.5g} {point.rank:>5} {point.relative_gap:>9.2g} "
                f"{error:>11}  {point.status}{', best' if trial.chosen else ''}"
            )
        unfinished = f"Unfinished: use {option('resume', True)}"
        ending = f"Stopped: {self.stop_reason}" if self.stop_reason else unfinished
        summary = f"{len(self)} points in {self.iterations:,} iterations. {ending.rstrip('.')}."
        return "\n".join([*lines, summary])

    def __repr__(self) -> str:
        return f"<bigtrace.PathResult of {len(self)} points, best {self.best}>"


def _local_folder(path: str | os.PathLike[str]) -> Path:
    if is_url(path):
        raise InputError(f"a path is kept point by point in a local folder, not at {path}")
    return Path(locate(path))


def _fingerprint(folder: Path) -> str | None:
    manifest = place_of(folder).manifest()
    return manifest.fingerprint() if manifest else None


def _cost(trial: Trial) -> float | None:
    """The validation RMSE, or minus the NDCG of an implicit problem. None if it is not measured."""
    cost = trial.validation_rmse if trial.validation_ndcg is None else -trial.validation_ndcg
    return cost if cost is not None and math.isfinite(cost) else None


class PathWriter:
    """Saves each point as it finishes. An earlier path is replaced when the first one is added.

    With `resume`, the points already at `path` are kept and `earlier` holds them, so that the
    caller can compare `earlier.settings` and go on from `earlier.model(-1)`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        settings: Mapping[str, Any] | None = None,
        resume: bool = False,
    ) -> None:
        self._scratch = None
        if path is None:
            self._scratch = _Scratch()
            path = os.path.join(self._scratch.folder, "path.zarr")
        self._folder = _local_folder(path)
        check_writable(path, PATH_KIND)
        self._settings = plain(dict(settings or {}), strict=True)
        self.earlier = PathResult(path) if resume and kind_of(path) == PATH_KIND else None
        self._owner: str | None = None
        self._index: PathIndex | None = None
        if self.earlier:
            self._owner = self.earlier._root.fingerprint
            self._index = PathIndex(self._folder, self._owner)

    def add(
        self, model: Any, validation_rmse: float | None = None, validation_ndcg: float | None = None
    ) -> None:
        """Save a Model or a RegressionModel as the next point."""
        proof = model.certificate
        trial = Trial(
            proof.lam,
            proof.rank,
            proof.relative_gap,
            validation_rmse,
            validation_ndcg=validation_ndcg,
        )
        with self._claim(model._training if isinstance(model, Model) else None) as index:
            folder = self._folder / POINTS / str(len(index.records))
            if isinstance(model, Model):
                files.save_model(model, folder, shared=self._owner)
                biases = model.bias_penalty is not None
                trial = replace(
                    trial,
                    biases=biases,
                    weighting=model.weighting,
                    unobserved_weight=model.unobserved_weight,
                )
            else:
                model.save(folder)
            record = {"certificate": to_record(proof), "trial": to_record(trial)}
            index.write({"kind": kind_of(folder), "fingerprint": _fingerprint(folder), **record})

    def finish(self, stop_reason: str) -> PathResult:
        with self._claim(None) as index:
            index.write(stop_reason=stop_reason)
            result = PathResult(self._folder)
        result._scratch = self._scratch
        return result

    @contextmanager
    def _claim(self, training: Training | None) -> Iterator[PathIndex]:
        """Create the folder if need be, and keep other writers out of it for the block."""
        if self._owner is None:
            with create(self._folder, PATH_KIND, PATH_VERSION) as writer:
                writer.attrs["settings"] = self._settings
                # Tells two runs with equal data and settings apart.
                writer.attrs["run"] = os.urandom(8).hex()
                if training is not None:
                    training.write(writer)
            self._owner = writer.fingerprint()
        with exclusive(self._folder.parent):
            ours = _fingerprint(self._folder) == self._owner
            if not ours or (self._index and not self._index.is_current()):
                raise StorageError(
                    f"another run has written {self._folder}; give each its own {option('output')}"
                )
            if self._index is None:
                self._index = PathIndex(self._folder, self._owner)
                self._index.write()
            yield self._index
