"""One new row, or one new column, which needs no id."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.ids import IdMap
from bigtrace.model.core import ModelCore
from bigtrace.model.foldin import NewEntries, NewRows
from bigtrace.model.predictor import Predictor
from bigtrace.model.scoring import Scorer

# The id that stands for the new row or column.
_ID = 0


class NewRow:
    """A row from `Model.fold_in`.

    Attributes
    ----------
    factor : (rank,) array
        On the scale of U √s.
    bias : float

    Examples
    --------
    >>> model.fold_in([1, 2, 3], [5, 3, 4]).factor.shape == (model.rank,)
    True
    """

    def __init__(self, model: ModelCore, entries: NewEntries, table_features: np.ndarray) -> None:
        self._rows = NewRows(model, IdMap(np.array([_ID])), entries, table_features)
        self.factor, self.bias = self._rows.factors[0], float(self._rows.biases[0])

    def predict(
        self, col_ids: Any, *, clip: bool | None = None, interval: float | None = None
    ) -> Any:
        """Predict this row's entries.

        Parameters
        ----------
        col_ids : id or sequence of ids
        clip, interval
            As in `Model.predict`.

        Returns
        -------
        float, array or pyarrow.Table
            As from `Model.predict`, but the table has no column of row ids.

        Examples
        --------
        >>> model.fold_in([1, 2, 3], [5, 3, 4]).predict([4, 5]).shape
        (2,)
        """
        result = self._rows.predict(_ID, col_ids, clip=clip, interval=interval)
        return result if interval is None else result.drop_columns("row")

    def recommend(
        self,
        top: int = 10,
        *,
        include_seen: bool = False,
        clip: bool | None = None,
        only: Any = None,
        exclude: Any = None,
        min_count: int | None = None,
        labels: Any = None,
    ) -> pa.Table:
        """The best columns for this row.

        Parameters
        ----------
        top, include_seen, clip, only, exclude, min_count, labels
            As in `Model.recommend`.

        Returns
        -------
        pyarrow.Table
            With the columns rank, col and score, and label if there are labels.

        Examples
        --------
        >>> model.fold_in([1, 2, 3], [5, 3, 4]).recommend(top=2)["rank"].to_pylist()
        [1, 2]
        """
        listing = {"only": only, "exclude": exclude, "min_count": min_count, "labels": labels}
        table = self._rows.recommend(_ID, top, include_seen=include_seen, clip=clip, **listing)
        return table.drop_columns(["row", "unknown"])

    def __repr__(self) -> str:
        return f"<bigtrace new row at rank {len(self.factor)}, with bias {self.bias:.3g}>"


class NewColumn:
    """A column from `Model.new_column`.

    Attributes
    ----------
    factor : (rank,) array
        On the scale of V √s.
    bias : float

    Examples
    --------
    >>> described = bigtrace.fit(store, lam=5, biases=True, col_features="items.csv")
    >>> described.new_column({"year": 1999}).factor.shape == (described.rank,)
    True
    """

    def __init__(self, model: ModelCore, record: Any) -> None:
        features = model._col_features
        centre = features.centres(features.completed(features.of_record(record)))[0]
        self.factor, self.bias = centre[:-1], float(centre[-1])
        self._model, self._pairs = model, _OneColumn(model, centre)

    def predict(
        self, row_ids: Any, *, clip: bool | None = None, interval: float | None = None
    ) -> Any:
        """Predict this column's entries.

        Parameters
        ----------
        row_ids : id or sequence of ids
        clip, interval
            As in `Model.predict`.

        Returns
        -------
        float, array or pyarrow.Table
            As from `Model.predict`, but the table has no column of column ids.

        Examples
        --------
        >>> described = bigtrace.fit(store, lam=5, biases=True, col_features="items.csv")
        >>> described.new_column({"year": 1999}).predict([1, 2]).shape
        (2,)
        """
        result = self._pairs.predict(row_ids, _ID, clip=clip, interval=interval)
        return result if interval is None else result.drop_columns("col")

    def similar(
        self,
        top: int = 10,
        *,
        only: Any = None,
        exclude: Any = None,
        min_count: int | None = None,
        labels: Any = None,
    ) -> pa.Table:
        """The model's columns that are most like this one.

        Parameters
        ----------
        top, only, exclude, min_count, labels
            As in `Model.similar`.

        Returns
        -------
        pyarrow.Table
            With the columns rank, col and similarity, and label if there are labels.

        Examples
        --------
        >>> described = bigtrace.fit(store, lam=5, biases=True, col_features="items.csv")
        >>> len(described.new_column({"year": 1999}).similar(top=3))
        3
        """
        listing = {"only": only, "exclude": exclude, "min_count": min_count, "labels": labels}
        return self._model._col_neighbours.of_factor(self.factor, top, **listing)

    def __repr__(self) -> str:
        return f"<bigtrace new column at rank {len(self.factor)}, with bias {self.bias:.3g}>"


class _OneColumn(Predictor):
    """A model's rows against one column, whose factor and bias are in `centre`."""

    def __init__(self, model: ModelCore, centre: np.ndarray) -> None:
        self.row_map, self.col_map = model.row_map, IdMap(np.array([_ID]))
        self.column_names, self.calibration = model.column_names, model.calibration
        columns = model._scorer.columns
        training = replace(columns.training, col_map=self.col_map, col_counts=np.zeros(1, np.int64))
        columns = replace(columns, training=training, factors=centre[None, :-1], bias=centre[-1:])
        self._own_scorer = replace(model._scorer, columns=columns)

    @property
    def _scorer(self) -> Scorer:
        return self._own_scorer

    def _seen(self) -> None:
        return None

    def _baseline(self) -> None:
        return None
