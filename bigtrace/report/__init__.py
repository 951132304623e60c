"""The HTML report and the plots of a fit, a path or a regression."""

from bigtrace.report.page import report_html, summary_html, write_report

__all__ = ["report_html", "summary_html", "write_report"]
