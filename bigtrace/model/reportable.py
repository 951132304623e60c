"""The report's entry points on a fitted object. They import the report only when called."""

import os
from typing import Any


class Reportable:
    """A model or a path, which can draw itself."""

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        test: Any = None,
        top: int | None = None,
        relevant: float | None = None,
        labels: Any = None,
    ) -> None:
        """Write a self-contained HTML report.

        Parameters
        ----------
        path : path
        test : path, table, matrix or Store, optional
            Held-out data to evaluate on. For a regression it is the pair (X, Y).
        top, relevant
            As in `Model.evaluate`, to judge lists on `test`.
        labels : path, table or dict, optional
            Titles for the column ids, as in `Model.recommend`.

        Examples
        --------
        >>> model.report("report.html", test="test.csv")
        """
        from bigtrace.report import write_report

        more: dict[str, Any] = {"top": top, "relevant": relevant, "labels": labels}
        write_report(self, path, test=test, **{k: v for k, v in more.items() if v is not None})

    def plot(self, kind: str | None = None, *, ax: Any = None) -> Any:
        """Draw one of the report's plots with matplotlib.

        Parameters
        ----------
        kind : str, optional
            The plot's name. By default it is the first for which this fit has data.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> ax = model.plot()
        """
        from bigtrace.report.pyplot import plot

        return plot(self, kind, ax)

    def _repr_html_(self) -> str:
        from bigtrace.report import summary_html

        return summary_html(self)
