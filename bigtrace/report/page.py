"""The report as one HTML page, and the summary that a notebook shows."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bigtrace import __version__
from bigtrace.errors import InputError
from bigtrace.model import PathResult
from bigtrace.report import findings, svg, tables
from bigtrace.report.markup import document, navigation, section, short, table, tag, with_flags
from bigtrace.report.plots import PLOTS
from bigtrace.report.subject import Subject

if TYPE_CHECKING:
    from bigtrace.model.evaluation import Evaluation


def write_report(
    fitted: Any,
    path: str | os.PathLike[str],
    *,
    test: Any = None,
    name: str | None = None,
    **evaluating: Any,
) -> None:
    """Write the report atomically. `test` and `evaluating` go to the model's `evaluate`."""
    from bigtrace.io.writers import atomic_file

    if Path(path).is_file() and Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} exists and is not an .html file; choose another output")
    subject, evaluation = Subject.of(fitted), None
    if test is not None:
        if not subject.completion:
            raise InputError("a regression's report takes no test entries; leave the test out")
        evaluation = subject.model.evaluate(test, **evaluating)
    test_name = base_name(test) if isinstance(test, str | os.PathLike) else None
    html = _page(subject, name, evaluation, test_name, {})
    with atomic_file(path) as file:
        file.write(html.encode())


def report_html(
    fitted: Any, name: str | None = None, *, links: Mapping[str, str] | None = None
) -> str:
    return _page(Subject.of(fitted), name, None, None, links or {})


def summary_html(fitted: Any) -> str:
    """A fragment with no style sheet, so that it takes on the notebook's own look."""
    if isinstance(fitted, PathResult) and not len(fitted):
        return tag("pre", fitted.describe())
    subject = Subject.of(fitted)
    labels, values = zip(*tables.key_figures(subject, None), strict=True)
    proof = subject.model.certificate
    words = findings.guarantee(subject) if proof.optimal else proof.explain()
    return (
        f"<div><p>{tag('strong', findings.headline(subject))}</p>"
        f"{tag('p', f'{tables.size(subject)}. {words}')}{table(labels, [values])}</div>"
    )


def base_name(path: str | os.PathLike[str]) -> str:
    """A report gets passed around, so it names no folders and no query of a URL."""
    given = os.fspath(path)
    return Path(given.partition("?")[0] if "://" in given else os.path.abspath(given)).name


def _page(
    subject: Subject,
    name: str | None,
    test: "Evaluation | None",
    test_name: str | None,
    links: Mapping[str, str],
) -> str:
    def plots(*kinds: str) -> list[str]:
        figures = (PLOTS[kind](subject) for kind in kinds)
        return [svg.draw(figure) for figure in figures if not figure.empty]

    search = plots("path_error", "path_rank", "path_gap")
    search += [tables.trials(subject)] if search else []
    contents = plots("spectrum", "row_counts", "col_counts")
    contents += [tables.busiest(subject)] if subject.completion and subject.model.rank else []
    details = [tables.errors(test, test_name)] if test else []
    details += [tables.certificate(subject), tables.problem(subject)]
    title = f"bigtrace report: {short(name)}" if name else "bigtrace report"
    body = f"""\
<header>{tag("p", title, "name")}{tag("p", tables.size(subject))}{navigation(links)}</header>
<main>
{_verdict(subject, test)}
{section("How the fit converged", plots("cost", "gap", "sigma"))}
{section("The path" if subject.path else "How λ was chosen", search)}
{section("The model and its data" if subject.completion else "The model", contents)}
{section("Details", details)}
</main>
<footer>Written by bigtrace {__version__}. The certificate is numerical: it rests on an estimate of
σ₁ in floating point.</footer>"""
    return document(title, body)


def _verdict(subject: Subject, test: "Evaluation | None") -> str:
    figures = "".join(
        f"<div>{tag('dt', label)}{tag('dd', value)}</div>"
        for label, value in tables.key_figures(subject, test)
    )
    advice = "".join(f"<li>{with_flags(line)}</li>" for line in findings.advice(subject, test))
    return "".join(
        [
            f'<section class="verdict {"good" if subject.model.certificate.optimal else "bad"}">',
            tag("h1", findings.headline(subject)),
            tag("p", findings.guarantee(subject)),
            tag("p", findings.accuracy(subject, test)),
            f"<dl>{figures}</dl>",
            f'<div class="advice"><h2>What to try</h2><ul>{advice}</ul></div>' if advice else "",
            "</section>",
        ]
    )
