"""The report's numbers."""

from typing import TYPE_CHECKING

import numpy as np

from bigtrace.report.markup import card, short, table, tag
from bigtrace.report.subject import Subject, finite, setting

if TYPE_CHECKING:
    from bigtrace.model.evaluation import Evaluation

BUSIEST = 5
NEIGHBOURS = 3


def key_figures(subject: Subject, test: "Evaluation | None") -> list[tuple[str, str]]:
    proof = subject.model.certificate
    figures = [
        ("Rank", f"{proof.rank:,}"),
        ("λ", f"{proof.lam:.4g}"),
        ("Relative gap", f"{proof.relative_gap:.2g}"),
    ]
    if test is not None:
        figures.append(("Test RMSE", f"{test.rmse:#.4g}"))
    if subject.validation_rmse is not None:
        figures.append(("Validation RMSE", f"{subject.validation_rmse:#.4g}"))
    # A certificate's clock covers one λ, and not the search or the path that led to it.
    return [
        *figures,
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


def errors(test: "Evaluation", name: str | None) -> str:
    rows = [(label, f"{rmse:#.4g}", f"{mae:#.4g}") for label, rmse, mae in test.comparison()]
    note = f"{test.count:,} entries, of which {test.unknown:,} have an unknown id."
    html = table(["Predictor", "RMSE", "MAE"], rows) + tag("p", note, "note")
    return card(f"Errors on {short(name) if name else 'the test entries'}", html)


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
    if subject.completion:
        low, high = model.value_range
        biases = "none" if model.bias_penalty is None else f"penalty {model.bias_penalty:g}"
        rows += [
            ("Loss", model.loss),
            ("Biases", biases),
            ("Weighting", f"{model.weighting:g}" if model.weighting else "none"),
            ("Values", f"{low:.4g} to {high:.4g}"),
            ("Mean value", f"{model.data_mean:.4g}"),
        ]
    else:
        rows.append(("Coefficients", " × ".join(f"{side:,}" for side in model.shape)))
    return card("Problem", table([], rows))


def busiest(subject: Subject) -> str:
    """Columns that the reader is likely to know, to judge their neighbours by."""
    model, rows = subject.model, []
    positions = np.argsort(-model.col_counts, kind="stable")[:BUSIEST]
    for position, col in zip(positions, model.col_map.take(positions).to_pylist(), strict=True):
        near = model.similar(col, NEIGHBOURS)["col"].to_pylist()
        rows.append((short(col), f"{model.col_counts[position]:,}", ", ".join(map(short, near))))
    html = table(["Column", "Entries", "Most similar columns"], rows)
    return card("Columns with the most entries", html, "full ids")


def trials(subject: Subject) -> str:
    header = ["λ", "Rank", "Relative gap", "Validation RMSE", "Setting", "Note"]
    rows = []
    for k, trial in enumerate(subject.trials):
        notes = [f"point {k}", subject.path.points[k].status] if subject.path else []
        rows.append(
            (
                f"{trial.lam:.5g}",
                trial.rank,
                f"{trial.relative_gap:.2g}",
                f"{trial.validation_rmse:#.5g}" if finite(trial.validation_rmse) else "–",
                setting(trial),
                ", ".join([*notes, "chosen"] if trial.chosen else notes),
            )
        )
    summary = tag("summary", f"Every λ that was tried ({len(rows)})")
    html = f'<div class="scroll">{table(header, rows)}</div>'
    if subject.path and subject.path.stop_reason:
        html += tag("p", f"Stopped: {subject.path.stop_reason}", "note")
    return f'<details class="card full">{summary}{html}</details>'
