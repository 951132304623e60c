"""The report as one HTML page, and the summary that a notebook shows."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bigtrace import __version__
from bigtrace.errors import InputError
from bigtrace.model import PathResult
from bigtrace.model.labels import Labels
from bigtrace.report import findings, quality, svg, tables
from bigtrace.report.markup import document, navigation, section, short, table, tag, with_flags
from bigtrace.report.plots import PLOTS
from bigtrace.report.subject import Subject
from bigtrace.spelling import option


def write_report(
    fitted: Any,
    path: str | os.PathLike[str],
    *,
    test: Any = None,
    name: str | None = None,
    labels: Any = None,
    top: int | None = None,
    relevant: float | None = None,
    **evaluating: Any,
) -> None:
    """Write the report on a model, a path or a regression, whole or not at all.

    Parameters
    ----------
    fitted : Model, PathResult or RegressionModel
        What to report on.
    path : path
        The HTML file. An existing file is replaced only if its name ends in .html or .htm.
    test : file, table or store, optional
        Held-out entries on which to measure the model.
    name : str, optional
        What the title calls the model.
    labels : file, table or dict, optional
        Titles for the column ids.
    top, relevant, **evaluating
        As in `Model.evaluate`, for `test`.

    Examples
    --------
    >>> from bigtrace.report import write_report
    >>> write_report(model, "report.html", test="test.csv", top=10, labels="items.csv")
    """
    from bigtrace.io.writers import atomic_file

    if Path(path).is_file() and Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} exists and is not an .html file; choose another output")
    subject = Subject.of(fitted)
    if not subject.completion and (test is not None or labels is not None):
        raise InputError("a regression's report takes no test entries or labels; leave them out")
    if test is None and (top is not None or relevant is not None):
        needed = option("top" if top is not None else "relevant")
        raise InputError(f"{needed} needs held-out entries; give them with {option('test')}")
    titles = read_labels(subject.model, labels)
    if test is not None:
        evaluation = subject.model.evaluate(test, top=top, relevant=relevant, **evaluating)
        subject = replace(subject, test=evaluation)
        if isinstance(test, str | os.PathLike):
            subject = replace(subject, test_name=base_name(test))
    html = _page(subject, name, titles, {})
    with atomic_file(path) as file:
        file.write(html.encode())


def report_html(
    fitted: Any,
    name: str | None = None,
    *,
    labels: Any = None,
    links: Mapping[str, str] | None = None,
) -> str:
    """The report as text.

    Parameters
    ----------
    fitted, name, labels
        As in `write_report`.
    links : mapping, optional
        Links for the head of the page, from their words to their addresses.

    Returns
    -------
    str
        A whole HTML page.

    Examples
    --------
    >>> from bigtrace.report import report_html
    >>> report_html(model)[:15]
    '<!doctype html>'
    """
    subject = Subject.of(fitted)
    return _page(subject, name, read_labels(subject.model, labels), links or {})


def summary_html(fitted: Any) -> str:
    """The summary that a notebook shows.

    Parameters
    ----------
    fitted
        As in `write_report`.

    Returns
    -------
    str
        A fragment with no style sheet, so that it takes on the notebook's own look.

    Examples
    --------
    >>> from bigtrace.report import summary_html
    >>> "Certified" in summary_html(model)
    True
    """
    if isinstance(fitted, PathResult) and not len(fitted):
        return tag("pre", fitted.describe())
    subject = Subject.of(fitted)
    labels, values = zip(*tables.key_figures(subject), strict=True)
    proof, judged = subject.model.certificate, quality.judge(subject)
    # A search that kept an uncertified model had its reasons, which the certificate does not know.
    plain = proof.optimal or subject.validation_score is not None
    words = findings.guarantee(subject) if plain else subject.model._explanation()
    return (
        f"<div>{_lead(judged.headline, judged.tone, judged.text)}"
        f"{_lead(findings.headline(subject), 'good' if proof.optimal else 'bad', words)}"
        f"{tag('p', tables.size(subject))}{table(labels, [values])}</div>"
    )


def _lead(headline: str, tone: str, words: str) -> str:
    # Mid tones, which can be read on both a light and a dark notebook.
    colour = {"good": "#1f9160", "bad": "#d4531b"}.get(tone, "inherit")
    return f'<p style="color:{colour}">{tag("strong", headline)}</p>{tag("p", words)}'


def read_labels(model: Any, source: Any) -> Labels | None:
    """The titles of the model's columns from a file, table or dict, if one is given."""
    if source is None:
        return None
    return Labels.read(source, model.col_map, model.column_names.get("col"))


def base_name(path: str | os.PathLike[str]) -> str:
    """A report gets passed around, so it names no folders and no query of a URL."""
    given = os.fspath(path)
    return Path(given.partition("?")[0] if "://" in given else os.path.abspath(given)).name


def _page(
    subject: Subject, name: str | None, labels: Labels | None, links: Mapping[str, str]
) -> str:
    def plots(*kinds: str) -> list[str]:
        figures = (PLOTS[kind](subject) for kind in kinds)
        return [svg.draw(figure) for figure in figures if not figure.empty]

    search = plots("path_error", "path_rank", "path_gap")
    if len(subject.varied_settings()) > 1:
        search = plots("trials", "path_error", "path_rank")
    search += [tables.trials(subject)] if search else []
    contents = (
        [tables.busiest(subject, labels)] if subject.completion and subject.model.rank else []
    )
    contents += plots("spectrum", "row_counts", "col_counts")
    title = f"bigtrace report: {short(name)}" if name else "bigtrace report"
    body = f"""\
<header>{tag("p", title, "name")}{tag("p", tables.size(subject))}{navigation(links)}</header>
<main>
{_summary(subject)}
{section("The model and its data" if subject.completion else "The model", contents)}
{section("The path" if subject.path else "How the settings were chosen", search)}
{section("How the fit converged", plots("cost", "gap", "sigma"))}
{section("Details", [tables.certificate(subject), tables.problem(subject)])}
</main>
<footer>Written by bigtrace {__version__}. The certificate is numerical: it rests on an estimate of
σ₁ in floating point.</footer>"""
    return document(title, body)


def _summary(subject: Subject) -> str:
    """How well it predicts, whether it is certified, and what to try."""
    judged, certified = quality.judge(subject), subject.model.certificate.optimal
    figures = "".join(
        f"<div>{tag('dt', label)}{tag('dd', value)}</div>"
        for label, value in tables.key_figures(subject)
    )
    advice = "".join(f"<li>{with_flags(line)}</li>" for line in findings.advice(subject))
    return "".join(
        [
            f'<section class="verdict quality {judged.tone}">',
            tag("h1", judged.headline),
            tag("p", judged.text),
            quality.comparisons(subject),
            f'<div class="advice"><h2>What to try</h2><ul>{advice}</ul></div>' if advice else "",
            f'</section><section class="verdict certificate {"good" if certified else "bad"}">',
            tag("h2", findings.headline(subject)),
            tag("p", findings.guarantee(subject)),
            f"<dl>{figures}</dl></section>",
        ]
    )
