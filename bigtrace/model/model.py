"""The fitted completion model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa

from bigtrace.certificate import Certificate, Step, Trial
from bigtrace.ids import IdMap
from bigtrace.model import files, held_out, lookup
from bigtrace.model.base import FittedModel
from bigtrace.model.candidates import Side
from bigtrace.model.described import FeatureMap
from bigtrace.model.evaluation import Evaluation
from bigtrace.model.extension import extend
from bigtrace.model.features import SideFeatures
from bigtrace.model.foldin import NewRows, entries_of_row, read_new_rows
from bigtrace.model.newcomers import NewColumn, NewRow
from bigtrace.model.predictor import Predictor
from bigtrace.model.scoring import Columns, Scorer
from bigtrace.model.seen import Entries, Seen
from bigtrace.model.similar import Neighbours
from bigtrace.model.training import Training
from bigtrace.objectives.confidence import Confidence
from bigtrace.progress import Progress, reporting
from bigtrace.store.budget import Budget


class Model(Predictor, FittedModel):
    """A completed matrix. It predicts mean + row_bias[i] + col_bias[j] + X[i, j].

    Models come from `bigtrace.fit` and `bigtrace.load`.

    Attributes
    ----------
    U, s, V : arrays
        X = U diag(s) Vᵀ. The rows of U and V follow `row_ids` and `col_ids`. s is the spectrum that
        the trace norm sums, so U and V are orthonormal only without weighting and features.
    mean, row_bias, col_bias
        They are 0 and None in a model without biases.
    certificate : Certificate
        The objective, and how far it can be from the optimum.
    history : tuple of Step
        The solver's iterations.
    trials : tuple of Trial
        The settings that an automatic fit tried.
    chosen : dict
        The keywords of `bigtrace.fit` that it chose. It is empty if `lam` was given.
    validation : Evaluation or None
        Its figures on the entries that it held out, beside the baselines'.
    calibration : Calibration or None
        What `predict` needs for intervals.
    bias_penalty, weighting, unobserved_weight, confidence, loss
        The terms of the problem. See `problem_settings`.
    row_features, col_features : SideFeatures or None
        The features as the fit used them.
    settings : dict
        The options of the fit.
    row_counts, col_counts, value_range, data_mean
        Facts of the training entries.
    column_names : dict
        The headers that the training table had, under the keys "row", "col" and "value".

    Examples
    --------
    >>> model = bigtrace.fit("ratings.csv", lam=5, biases=True)
    >>> model.shape
    (60, 40)
    """

    # A model that an earlier release pickled lacks these.
    row_features: SideFeatures | None = None
    col_features: SideFeatures | None = None
    unobserved_weight: float = 0.0
    confidence: Confidence | None = None
    chosen: Mapping[str, Any] = {}
    validation: Evaluation | None = None

    def __init__(
        self,
        *,
        U: np.ndarray,
        s: np.ndarray,
        V: np.ndarray,
        row_map: IdMap,
        col_map: IdMap,
        certificate: Certificate,
        row_counts: np.ndarray,
        col_counts: np.ndarray,
        value_range: tuple[float, float],
        data_mean: float,
        history: Sequence[Step] = (),
        trials: Sequence[Trial] = (),
        mean: float = 0.0,
        row_bias: np.ndarray | None = None,
        col_bias: np.ndarray | None = None,
        bias_penalty: float | None = None,
        weighting: float = 0.0,
        seen: Entries | None = None,
        loss: str = "squared",
        settings: Mapping[str, Any] | None = None,
        row_features: SideFeatures | None = None,
        col_features: SideFeatures | None = None,
        unobserved_weight: float | None = None,
        confidence: Confidence | None = None,
        column_names: Mapping[str, str] | None = None,
    ) -> None:
        self.U, self.s, self.V = (np.ascontiguousarray(array, float) for array in (U, s, V))
        self.row_map, self.col_map = row_map, col_map
        self.certificate, self.history, self.trials = certificate, tuple(history), tuple(trials)
        self.mean, self.row_bias, self.col_bias = float(mean), row_bias, col_bias
        self.bias_penalty = None if bias_penalty is None else float(bias_penalty)
        self.weighting, self.loss = float(weighting), loss
        self.settings: dict[str, Any] = dict(settings or {})
        self.row_features, self.col_features = row_features, col_features
        self.unobserved_weight, self.confidence = float(unobserved_weight or 0), confidence
        self.row_counts = np.asarray(row_counts, np.int64)
        self.col_counts = np.asarray(col_counts, np.int64)
        self.value_range = float(value_range[0]), float(value_range[1])
        self.data_mean = float(data_mean)
        self.column_names = dict(_column_names(seen) if column_names is None else column_names)
        self.chosen = {}
        counts = self.row_counts, self.col_counts
        self._training = Training(row_map, col_map, *counts, self.value_range, self.data_mean, seen)
        # The folder that the seen entries are read from, for a loaded model.
        self._folder: str | None = None

    @property
    def implicit(self) -> bool:
        """Whether the model was fitted to choices, such as clicks, and not to values."""
        return self.unobserved_weight > 0

    def problem_settings(self) -> dict[str, Any]:
        """The keywords of `bigtrace.fit`, apart from `lam`, that pose this model's problem.

        Returns
        -------
        dict

        Examples
        --------
        >>> bigtrace.fit(store, lam=5, biases=True).problem_settings()["bias_penalty"]
        5.0
        """
        settings: dict[str, Any] = {"weighting": self.weighting}
        if self.implicit:
            settings |= {"implicit": True, "unobserved_weight": self.unobserved_weight}
        else:
            settings["biases"] = self.bias_penalty is not None
        if self.bias_penalty is not None:
            settings["bias_penalty"] = self.bias_penalty
        settings |= self.settings.get("problem", {})
        if self.loss != "squared":
            settings["loss"] = self._scorer.columns.custom_loss or self.loss
        return settings

    def similar(
        self,
        col_id: Any,
        top: int = 10,
        *,
        only: Any = None,
        exclude: Any = None,
        min_count: int | None = None,
        labels: Any = None,
    ) -> pa.Table:
        """The columns whose factors, the rows of V √s, are nearest by cosine.

        A column whose factor is zero, as all are at rank 0, has none.

        Parameters
        ----------
        col_id : id or sequence of ids
        top : int
            The length of each list.
        only, exclude, labels
            As in `recommend`.
        min_count : int, optional
            Leave out columns with fewer training entries than this, since their factors are mostly
            noise. The default is 5, or less on data so sparse that few columns have that many.

        Returns
        -------
        pyarrow.Table
            With the columns rank, col and similarity. For a sequence of ids, a first column called
            of says whose list each line is in.

        Examples
        --------
        >>> model.similar([1, 2], top=3).column_names
        ['of', 'rank', 'col', 'similarity']
        """
        listing = {"only": only, "exclude": exclude, "min_count": min_count, "labels": labels}
        return self._col_neighbours.of_ids(col_id, top, **listing)

    def similar_rows(
        self,
        row_id: Any,
        top: int = 10,
        *,
        only: Any = None,
        exclude: Any = None,
        min_count: int | None = None,
        labels: Any = None,
    ) -> pa.Table:
        """The rows whose factors, the rows of U √s, are nearest by cosine.

        Parameters
        ----------
        row_id : id or sequence of ids
        top, only, exclude, min_count, labels
            As in `similar`, with rows in place of columns.

        Returns
        -------
        pyarrow.Table
            As from `similar`, with the column row in place of col.

        Examples
        --------
        >>> model.similar_rows(1, top=3).column_names
        ['rank', 'row', 'similarity']
        """
        listing = {"only": only, "exclude": exclude, "min_count": min_count, "labels": labels}
        return self._row_neighbours.of_ids(row_id, top, **listing)

    def fold_in(
        self,
        col_ids: Any = (),
        values: Any = None,
        *,
        weights: Any = None,
        features: Any = None,
        row_id: Any = None,
    ) -> NewRow:
        """Place one new row from its entries, its features or both, with no refit.

        Parameters
        ----------
        col_ids : sequence of ids
            The columns of its entries. Unknown ones are left out, with a warning.
        values : sequence of float, optional
            NaN means unobserved. An implicit model takes counts, or with no values one click for
            each id, and adds up repeats.
        weights : sequence of float, optional
            A weight of 0 means unobserved.
        features : dict, optional
            The row's line in the table of `row_features`, by column name.
        row_id : id, optional
            If the model knows this id and `features` is not given, the row keeps that id's
            features. Its entries are only those given here.

        Returns
        -------
        NewRow

        Examples
        --------
        >>> guest = model.fold_in([1, 2, 3], [5, 3, 4])
        >>> len(guest.recommend(top=5))
        5
        """
        entries = entries_of_row(self, col_ids, values, weights)
        if features is not None:
            return NewRow(self, entries, self._row_features.of_record(features))
        return NewRow(self, entries, self._row_features.of_id(row_id))

    def fold_in_rows(
        self,
        source: Any,
        *,
        features: Any = None,
        memory: str | int | None = None,
        progress: bool | Progress = False,
        **options: Any,
    ) -> NewRows:
        """Place many rows from their entries, as `fold_in` does one.

        Parameters
        ----------
        source : path, table, matrix or Store
            The rows' entries, which are held in memory.
        features : path or table, optional
            A table like `row_features`, with ids. A row that it lacks keeps the features that its
            id had in the fit, if any.
        memory : str or int, optional
            The memory budget, such as "2GB".
        progress : bool or callable
            Show progress, or pass each line of it to this function.
        **options
            How to read the source. As in `ingest`: row, col, value, weight, layout, header,
            row_names, missing, delimiter, decimal, encoding, skip_lines, sheet, skip_bad_rows and
            bad_rows.

        Returns
        -------
        NewRows

        Examples
        --------
        >>> model.fold_in_rows("ratings.csv").factors.shape == model.U.shape
        True
        """
        stream = lookup.open_stream(source, options, memory)
        with reporting(progress) as report:
            return read_new_rows(self, stream, features, Budget(memory), report)

    def new_column(self, features: Any) -> NewColumn:
        """Place one new column by its features alone.

        Parameters
        ----------
        features : dict
            The column's line in the table of `col_features`, by column name.

        Returns
        -------
        NewColumn

        Examples
        --------
        >>> described = bigtrace.fit(store, lam=5, biases=True, col_features="items.csv")
        >>> 1 <= described.new_column({"year": 1999}).predict(1) <= 5
        True
        """
        return NewColumn(self, features)

    def extended(self, row_features: Any = None, col_features: Any = None) -> "Model":
        """A model that also has the new ids in tables of features, with no refit.

        They are predicted and recommended through their features alone. The certificate stays that
        of the fit.

        Parameters
        ----------
        row_features, col_features : path, table or list of dicts, optional
            Tables with ids, like those of the fit. Ids that the model knows stay as they are.

        Returns
        -------
        Model

        Examples
        --------
        >>> described = bigtrace.fit(store, lam=5, biases=True, col_features="items.csv")
        >>> described.extended(col_features=[{"item": 99, "year": 1999}]).known(1, 99)
        True
        """
        return extend(self, row_features, col_features)

    def calibrate(
        self,
        source: Any,
        *,
        memory: str | int | None = None,
        progress: bool | Progress = False,
        **reading: Any,
    ) -> Self:
        """Calibrate prediction intervals on held-out entries, in place of any earlier calibration.

        Parameters
        ----------
        source : path, table, matrix or Store
            Entries like those to be predicted. Any that the model was trained on are left out,
            with a warning.
        memory : str or int, optional
            The memory budget, such as "2GB".
        progress : bool or callable
            Show progress, or pass each line of it to this function.
        **reading
            How to read the source. As in `ingest`: row, col, value, weight, layout, header,
            row_names, missing, delimiter, decimal, encoding, skip_lines, sheet, skip_bad_rows and
            bad_rows.

        Returns
        -------
        The same model. `save` keeps its calibration.

        Examples
        --------
        >>> fitted = bigtrace.fit(store, lam=5, biases=True).calibrate("test.csv")
        >>> len(fitted.predict(1, [2, 3], interval=0.9))
        2
        """
        stream = lookup.open_stream(source, reading, memory)
        with reporting(progress) as report:
            self.calibration = held_out.calibrate_on(self._scorer, self._seen(), stream, report)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model's folder atomically. Only an earlier model is ever replaced.

        Parameters
        ----------
        path : path or URL

        Examples
        --------
        >>> model.save("saved.zarr")
        """
        files.save_model(self, path)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the factors, ids and features as a file that numpy loads without pickle.

        Parameters
        ----------
        path : path
            It must end in .npz.

        Examples
        --------
        >>> model.export("factors.npz")
        >>> np.load("factors.npz")["U"].shape == model.U.shape
        True
        """
        files.export_factors(self, path)

    @cached_property
    def _scorer(self) -> Scorer:
        root, (rows, cols) = np.sqrt(self.s), self.shape
        columns = Columns(
            training=self._training,
            factors=self.V * root,
            bias=np.zeros(cols) if self.col_bias is None else self.col_bias,
            mean=self.mean,
            lam=self.lam,
            bias_penalty=self.bias_penalty,
            weighting=self.weighting,
            loss=self.loss,
            unobserved_weight=self.unobserved_weight,
        )
        bias = np.zeros(rows) if self.row_bias is None else self.row_bias
        return Scorer(columns, self.U, root, bias, self.row_counts)

    @cached_property
    def _row_features(self) -> FeatureMap:
        return FeatureMap(self._row_side(), self.row_features, self.rank, self.weighting)

    @cached_property
    def _col_features(self) -> FeatureMap:
        return FeatureMap(self._col_side(), self.col_features, self.rank, self.weighting)

    @cached_property
    def _row_neighbours(self) -> Neighbours:
        return Neighbours(self._row_side(), self.U * np.sqrt(self.s))

    @cached_property
    def _col_neighbours(self) -> Neighbours:
        return Neighbours(self._col_side(), self._scorer.columns.factors)

    def _forget_derived(self) -> None:
        """Drop everything that was computed from the arrays, before they change."""
        for name, member in vars(Model).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    def _row_side(self) -> Side:
        header = self.column_names.get("row")
        return Side(name="row", id_map=self.row_map, counts=self.row_counts, header=header)

    def _seen(self) -> Seen | None:
        return self._training.seen_rows()

    def _baseline(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._training.baseline_biases()

    def _detach(self) -> None:
        """Copy what is needed from the store or folder behind the model, which may then go."""
        self._training.detach()
        self._folder = None

    def _use_held_out(self, entries: held_out.HeldOut) -> None:
        """Keep the errors and the intervals that an automatic fit's held-out entries give."""
        if self.implicit or not len(entries.values):
            return
        columns = self._scorer.columns
        entries = replace(entries, predictions=columns.clipped(entries.predictions, None))
        self.validation = held_out.validate(self._training, entries)
        if columns.predicts_values:
            self.calibration = held_out.calibrate(self._scorer, entries, refitted=True)

    def _problem_info(self) -> dict[str, Any]:
        return {
            "kind": files.KIND,
            "rows": self.shape[0],
            "cols": self.shape[1],
            "entries": int(self.row_counts.sum()),
            "loss": self.loss,
            "biases": self.bias_penalty is not None,
            "bias_penalty": self.bias_penalty,
            "weighting": self.weighting,
            "data_mean": self.data_mean,
            "value_range": list(self.value_range),
            "implicit": self.implicit,
            "unobserved_weight": self.unobserved_weight,
            "row_features": self.row_features and self.row_features.info(),
            "col_features": self.col_features and self.col_features.info(),
            "chosen": dict(self.chosen),
            "column_names": dict(self.column_names),
            "validation": self.validation and self.validation.info(),
            "calibrated": self.calibration is not None,
        }

    def _problem_text(self) -> str:
        terms = [f"λ = {self.lam:g}", f"{self.loss} loss"]
        if self.implicit:
            terms[1] = f"implicit with unobserved weight {self.unobserved_weight:g}"
        terms += ["biases"] if self.bias_penalty is not None else []
        terms += [f"weighting {self.weighting:g}"] if self.weighting else []
        for noun, features in (("row", self.row_features), ("column", self.col_features)):
            terms += [f"{features.matrix.shape[1]} {noun} features"] if features else []
        return (
            f"Model of {self.shape[0]:,} rows × {self.shape[1]:,} columns at rank {self.rank}, "
            f"fitted to {self.row_counts.sum():,} entries ({', '.join(terms)})."
        )

    def _validation_text(self) -> list[str]:
        lines, figures = super()._validation_text(), self.validation
        if figures is not None and figures.top is not None:
            lines.append(
                f"Validation recall@{figures.top} {figures.recall:.3f}, "
                f"where the most popular columns have {figures.popularity_recall:.3f}."
            )
        return lines + ([self.calibration.describe()] if self.calibration else [])


def _column_names(store: Any) -> dict[str, str]:
    """The headers that a store's source had over its row ids, column ids and values."""
    columns = store.info()["source"].get("columns") if hasattr(store, "info") else None
    named = {role: (columns or {}).get(role) for role in ("row", "col", "value")}
    return {role: name for role, name in named.items() if isinstance(name, str)}
