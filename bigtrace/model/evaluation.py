"""The result of judging a model on held-out entries."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from bigtrace.metrics import ErrorSums, RankingSums
from bigtrace.model.display import html_table


def _ranking_figure() -> Any:
    return field(default=None, kw_only=True, repr=False, metadata={"ranking": True})


@dataclass(frozen=True)
class Evaluation:
    """A model's errors and ranking figures on held-out entries, each beside baselines.

    Attributes
    ----------
    rmse, mae : float or None
        The model's errors. Every error is None for an implicit model, and for pairs without values.
    count : int
        The number of entries.
    unknown : int
        How many of them had an id that the model does not know.
    mean_rmse, mean_mae : float or None
        The errors of predicting the training mean.
    bias_rmse, bias_mae : float or None
        The errors of the mean plus a bias for each row and column. They are None if the model has
        no record of its entries.
    trained_on : int or None
        How many of the distinct pairs the model was trained on, if it has that record.
    top : int or None
        The length of the lists. It and everything below are None unless lists were judged.
    relevant : float or None
        Only entries with at least this value counted as hits.
    ranked_rows : int
        The number of rows with relevant entries. Recall and NDCG are means over them.
    recall : float
        The share of a row's relevant entries that its list holds.
    ndcg : float
        The sum of 1 / log₂(place + 1) over a row's hits, as a share of the best possible sum.
    coverage : float
        The share of the model's columns that are in at least one list.
    popularity_recall, popularity_ndcg, popularity_coverage : float
        The same for lists of the columns with the most training entries.

    Examples
    --------
    >>> result = model.evaluate("test.csv", top=10)
    >>> 0 <= result.recall <= 1
    True
    """

    rmse: float | None
    mae: float | None
    count: int
    unknown: int
    mean_rmse: float | None
    mean_mae: float | None
    bias_rmse: float | None = None
    bias_mae: float | None = None
    trained_on: int | None = field(default=None, kw_only=True)
    top: int | None = _ranking_figure()
    relevant: float | None = _ranking_figure()
    ranked_rows: int | None = _ranking_figure()
    recall: float | None = _ranking_figure()
    ndcg: float | None = _ranking_figure()
    coverage: float | None = _ranking_figure()
    popularity_recall: float | None = _ranking_figure()
    popularity_ndcg: float | None = _ranking_figure()
    popularity_coverage: float | None = _ranking_figure()

    @classmethod
    def _of_errors(
        cls,
        count: int,
        unknown: int,
        model: ErrorSums,
        mean: ErrorSums,
        bias: ErrorSums | None = None,
        **more: Any,
    ) -> Self:
        """Build the result from the sums of the model's errors and of its baselines'."""
        biases = (None, None) if bias is None else (bias.rmse, bias.mae)
        return cls(model.rmse, model.mae, count, unknown, mean.rmse, mean.mae, *biases, **more)

    @classmethod
    def _of_ranking(cls, count: int, model: RankingSums, popularity: RankingSums) -> Self:
        """Build a result without errors from the sums of the model's lists and of popularity's."""
        return cls(None, None, count, 0, None, None, **ranking_figures(model, popularity))

    def comparison(self) -> list[tuple[str, float, float]]:
        """The errors as lines of a table.

        Returns
        -------
        list of (name, RMSE, MAE)
            The model and each baseline, or nothing if no errors were measured.

        Examples
        --------
        >>> [name for name, rmse, mae in model.evaluate("test.csv").comparison()]
        ['model', 'biases only', 'training mean']
        """
        lines = [
            ("model", self.rmse, self.mae),
            ("biases only", self.bias_rmse, self.bias_mae),
            ("training mean", self.mean_rmse, self.mean_mae),
        ]
        return _measured(lines)

    def ranking_comparison(self) -> list[tuple[str, float, float, float]]:
        """The ranking figures as lines of a table.

        Returns
        -------
        list of (name, recall, NDCG, coverage)
            The model and popularity, or nothing if no lists were judged.

        Examples
        --------
        >>> [line[0] for line in model.evaluate("test.csv", top=10).ranking_comparison()]
        ['model', 'popularity']
        """
        popularity = self.popularity_recall, self.popularity_ndcg, self.popularity_coverage
        return _measured(
            [("model", self.recall, self.ndcg, self.coverage), ("popularity", *popularity)]
        )

    def info(self) -> dict[str, Any]:
        """The figures, ready for JSON.

        Returns
        -------
        dict
            The attributes by name, with those of ranking only if lists were judged.

        Examples
        --------
        >>> model.evaluate("test.csv", top=10).info()["top"]
        10
        """
        absent = {f.name for f in fields(self) if f.metadata.get("ranking") and self.top is None}
        return {name: value for name, value in asdict(self).items() if name not in absent}

    def describe(self) -> str:
        """The figures as text.

        Returns
        -------
        str
            A table of the errors, a table of the ranking figures, and the counts.

        Examples
        --------
        >>> model.evaluate("test.csv").describe().split()[:3]
        ['RMSE', 'MAE', 'model']
        """
        lines = [
            f"{name:14}" + "".join(f"{cell:>11}" for cell in cells)
            for table in self._tables()
            for name, *cells in table
        ]
        return "\n".join([*lines, *self._notes()])

    def _repr_html_(self) -> str:
        tables = (html_table(header, lines) for header, *lines in self._tables())
        return "".join([*tables, *(f"<p>{note}</p>" for note in self._notes())])

    def _tables(self) -> list[list[list[str]]]:
        """Each table as lines of cells, with its header first."""
        errors = [[name, f"{a:#.4g}", f"{b:#.4g}"] for name, a, b in self.comparison()]
        lists = [
            [n, f"{r:.4f}", f"{g:.4f}", f"{c:.1%}"] for n, r, g, c in self.ranking_comparison()
        ]
        tables = [
            [["", "RMSE", "MAE"], *errors],
            [["", f"recall@{self.top}", f"NDCG@{self.top}", "coverage"], *lists],
        ]
        return [table for table in tables if len(table) > 1]

    def _notes(self) -> list[str]:
        counts = f"{self.count:,} entries, {self.unknown:,} with an unknown id"
        if self.trained_on:
            counts += f", {self.trained_on:,} that the model was trained on"
        if self.top is None:
            return [counts]
        values = "" if self.relevant is None else f" that have a value of {self.relevant:g} or more"
        return [counts, f"Lists were judged for {self.ranked_rows:,} rows{values}"]


@dataclass(frozen=True, kw_only=True)
class LossEvaluation(Evaluation):
    """Under another loss than the squared one, the errors are those of the expected values.

    Attributes
    ----------
    loss : float
        The loss's mean.
    accuracy : float or None
        For the logistic loss, the share of signs that are right. A score of 0 counts as half.
    """

    loss: float
    accuracy: float | None

    def _notes(self) -> list[str]:
        signs = "" if self.accuracy is None else f", accuracy {self.accuracy:.2%}"
        return [*super()._notes(), f"Mean loss {self.loss:#.4g}{signs}"]


def ranking_figures(model: RankingSums, popularity: RankingSums) -> dict[str, Any]:
    """The keywords of an Evaluation that describe lists."""
    figures: dict[str, Any] = {"top": model.top, "ranked_rows": model.rows}
    for name in ("recall", "ndcg", "coverage"):
        figures |= {name: getattr(model, name), f"popularity_{name}": getattr(popularity, name)}
    return figures


def _measured(lines: list[Any]) -> list[Any]:
    return [line for line in lines if None not in line]
