"""The fitted completion model."""

import os
from typing import Any, Self

import pyarrow as pa

from bigtrace.model import files, held_out, lookup
from bigtrace.model.core import ModelCore
from bigtrace.model.extension import extend
from bigtrace.model.foldin import NewRows, entries_of_row, read_new_rows
from bigtrace.model.newcomers import NewColumn, NewRow
from bigtrace.progress import Progress, reporting
from bigtrace.store.budget import Budget


class Model(ModelCore):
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
        col_ids : sequence of ids, or dict
            The columns of its entries, or a dict from them to the values. Unknown ones are left
            out, with a warning.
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

    def extended(self, row_features: Any = None, col_features: Any = None) -> Self:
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
