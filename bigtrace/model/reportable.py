"""The report's entry points on a fitted object. They import the report only when called."""

import os
from typing import Any


class Reportable:
    def report(self, path: str | os.PathLike[str], *, test: Any = None) -> None:
        """Write a self-contained HTML report. `test` is held-out data to evaluate on."""
        from bigtrace.report import write_report

        write_report(self, path, test=test)

    def plot(self, kind: str | None = None, *, ax: Any = None) -> Any:
        """Draw one of the report's plots with matplotlib, and return its axes."""
        from bigtrace.report.pyplot import plot

        return plot(self, kind, ax)

    def _repr_html_(self) -> str:
        from bigtrace.report import summary_html

        return summary_html(self)
