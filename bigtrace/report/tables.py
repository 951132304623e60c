"""The report's numbers."""

from typing import Any

import numpy as np

from bigtrace.model.labels import Labels
from bigtrace.report.markup import card, short, table, tag
from bigtrace.report.subject import SETTINGS, Subject, finite

# How many of the columns with the most entries are listed, and how many neighbours of each.
BUSIEST = 5
NEIGHBOURS = 3


def key_figures(subject: Subject) -> list[tuple[str, str]]:
    proof = subject.model.certificate
    return [
        ("Rank", f"{proof.rank:,}"),
        ("λ", f"{proof.lam:.4g}"),
        ("Relative gap", f"{proof.relative_gap:.2g}"),
        # A certificate's clock covers one λ, and not the search or the path that led to it.
        ("Time at this λ" if subject.trials else "Fit time", _duration(proof.seconds)),
    ]


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def size(subject: Subject) -> str:
    rows, cols = subject.model.shape
    if not subject.completion:
        return f"Regression with {rows:,} × {cols:,} coefficients"
    entries = int(subject.model.row_counts.sum())
    share = f"{100 * entries / (rows * cols):.3g}%"
    return f"{rows:,} rows × {cols:,} columns, {entries:,} entries ({share} observed)"


def certificate(subject: Subject) -> str:
    proof = subject.model.certificate
    passes = proof.gradient_passes + proof.hessian_passes + proof.lanczos_passes
    rows = [
        ("Status", proof.status),
        ("Objective", f"{proof.objective:,.10g}"),
        ("Duality gap", f"{proof.duality_gap:.3g}"),
        ("Relative gap", f"{proof.relative_gap:.3g}"),
        ("Tolerance", f"{proof.tol:g}"),
        ("σ₁ of the gradient", f"{proof.sigma1:.10g}"),
        ("Iterations", f"{proof.iterations:,}"),
    ]
    rows += [("Passes over the data", f"{passes:,}")] if passes else []
    return card("Certificate", table([], rows))


def problem(subject: Subject) -> str:
    model = subject.model
    rows = [("λ", f"{model.lam:.10g}")]
    if not subject.completion:
        rows.append(("Coefficients", " × ".join(f"{side:,}" for side in model.shape)))
        return card("Problem", table([], rows))
    rows.append(("Loss", "implicit feedback" if model.implicit else model.loss))
    settings = model.problem_settings()
    for name, words in SETTINGS.items():
        if settings.get(name):
            rows.append((words.capitalize(), _setting(settings[name])))
    if not model.implicit:
        low, high = model.value_range
        rows += [("Values", f"{low:.4g} to {high:.4g}"), ("Mean value", f"{model.data_mean:.4g}")]
        rows.append(("Intervals", "calibrated" if model.calibration else "not calibrated"))
    return card("Problem", table([], rows))


def busiest(subject: Subject, labels: Labels | None) -> str:
    """Columns that the reader is likely to know, to judge their neighbours by."""

    def titles(ids: Any) -> list[str]:
        found = [None] * len(ids) if labels is None else labels.of(ids).to_pylist()
        return [short(title or col) for col, title in zip(ids.to_pylist(), found, strict=True)]

    model, rows = subject.model, []
    positions = np.argsort(-model.col_counts, kind="stable")[:BUSIEST]
    ids = model.col_map.take(positions)
    for position, col, title in zip(positions, ids.to_pylist(), titles(ids), strict=True):
        placed = model.V[position].any() and model.shape[1] > 1
        near = titles(model.similar(col, NEIGHBOURS)["col"].combine_chunks()) if placed else []
        rows.append((title, f"{model.col_counts[position]:,}", " · ".join(near)))
    html = table([short(model.column_names.get("col", "Column")), "Entries", "Most similar"], rows)
    return card("Columns with the most entries", html, "full ids")


def trials(subject: Subject) -> str:
    """Every trial, with a column for each setting that was varied."""
    metric, varied = subject.metric, subject.varied_settings()
    header = ["Trial", "λ", *(SETTINGS[name].capitalize() for name in varied)]
    header += ["Rank", "Relative gap", f"Validation {metric.name}", "Note"]
    rows = []
    for k, trial in enumerate(subject.trials):
        notes = [f"point {k}", subject.path.points[k].status] if subject.path else []
        rows.append(
            (
                k + 1,
                f"{trial.lam:.5g}",
                *(_setting(getattr(trial, name)) for name in varied),
                trial.rank,
                f"{trial.relative_gap:.2g}",
                f"{metric.of(trial):#.5g}" if finite(metric.of(trial)) else "–",
                ", ".join([*notes, "chosen"] if trial.chosen else notes),
            )
        )
    summary = tag("summary", f"Every trial ({len(rows)})")
    html = f'<div class="scroll">{table(header, rows)}</div>'
    if subject.path and subject.path.stop_reason:
        html += tag("p", f"Stopped: {subject.path.stop_reason}", "note")
    return f'<details class="card full">{summary}{html}</details>'


def _setting(value: float | None) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if value is None else f"{value:.4g}"
