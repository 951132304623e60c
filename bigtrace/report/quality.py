"""How good the predictions are, beside the baselines: the first thing that a report says."""

from dataclasses import dataclass
from typing import Any

from bigtrace.model.evaluation import Evaluation
from bigtrace.report.markup import short, tag
from bigtrace.report.subject import Subject

# A relative difference below this is shown as none.
SAME = 0.0005
BASELINES = {"biases only": "row and column biases alone", "training mean": "the training mean"}


@dataclass(frozen=True)
class Quality:
    """What a report says of the predictions. `tone` is "good", "bad" or "neutral"."""

    headline: str
    text: str
    tone: str


def judge(subject: Subject) -> Quality:
    """Compare the model with its best baseline, on the test entries or else the held-out ones."""
    measured = subject.measured
    if measured is None:
        return _unmeasured(subject)
    # An automatic fit measures its trials, and the model itself has seen the held-out data.
    opening = f"On {measured.count:,} test entries its"
    if subject.test is None:
        opening = (
            f"On {measured.count:,} entries held out to choose the settings, the chosen trial's"
        )
    findings = [_errors(measured, opening)] if measured.comparison() else []
    if measured.ranking_comparison():
        findings.append(_lists(measured, "Its" if findings else opening))
    text = " ".join(finding.text for finding in findings)
    if measured.trained_on:
        text += f" It was trained on {measured.trained_on:,} of these pairs."
        if measured.trained_on > measured.count / 2:
            return Quality("This test repeats the training data", text, "bad")
    mixed = findings[0].tone != findings[-1].tone
    headline = (", but " if mixed else ", and ").join(finding.headline for finding in findings)
    tone = "neutral" if mixed else findings[0].tone
    return Quality(headline[0].upper() + headline[1:], text, tone)


def _unmeasured(subject: Subject) -> Quality:
    if (score := subject.validation_score) is None:
        text = "How well it predicts has not been measured: a certificate does not show that."
        return Quality("Accuracy not measured", text, "neutral")
    whose, name = "its" if subject.path else "the chosen trial's", subject.metric.name
    text = f"On the data that was held out to choose λ, {whose} {name} was {score:#.4g}."
    return Quality(f"Validation {name} {score:#.4g}", text, "neutral")


def _errors(measured: Evaluation, opening: str) -> Quality:
    (_, error, _), *baselines = measured.comparison()
    comparisons = [f"{_versus(error, rmse)} {BASELINES[name]}" for name, rmse, _ in baselines]
    text = f"{opening} error (RMSE) is {error:#.4g}: {', and '.join(comparisons)}."
    if (signs := getattr(measured, "accuracy", None)) is not None:
        text += f" It gets {signs:.1%} of the signs right."
    best = min(range(len(baselines)), key=lambda k: baselines[k][1])
    better = error < (1 - SAME) * baselines[best][1]
    return Quality(f"predicts {comparisons[best]}", text, "good" if better else "bad")


def _lists(measured: Evaluation, opening: str) -> Quality:
    (_, recall, *_), (_, popular, *_) = measured.ranking_comparison()
    text = (
        f"{opening} top {measured.top} holds {recall:.1%} of a row's held-out choices on average. "
        f"A list of the most popular columns holds {popular:.1%}."
    )
    if recall <= popular:
        how = "worse" if recall < popular else "no better"
        return Quality(f"ranks {how} than popularity", text, "bad")
    if popular == 0:
        return Quality("ranks better than popularity", text, "good")
    ratio = recall / popular
    gain = f"{ratio:.1f} times as many hits as" if ratio >= 2 else f"{ratio - 1:.0%} more hits than"
    return Quality(f"finds {gain} popularity", text, "good")


def _versus(error: float, baseline: float) -> str:
    if baseline == 0:
        return "worse than" if error else "the same as"
    change = error / baseline - 1
    if abs(change) < SAME:
        return "the same as"
    return f"{abs(change):.1%} {'better' if change < 0 else 'worse'} than"


def comparisons(subject: Subject) -> str:
    """The model beside its baselines, as tables with a bar for the first figure."""
    if (measured := subject.measured) is None:
        return ""
    where = "held-out entries" if subject.test is None else short(subject.test_name)
    panels = []
    if errors := measured.comparison():
        title = f"Errors on {where}", "lower is better"
        panels.append(_panel(*title, {"RMSE": "#.4g", "MAE": "#.4g"}, errors))
    if lists := measured.ranking_comparison():
        formats = {f"Recall@{measured.top}": ".3f", f"NDCG@{measured.top}": ".3f"}
        hint = "higher is better"
        if measured.relevant is not None:
            hint += f"; a hit has a value of {measured.relevant:g} or more"
        panels.append(_panel(f"Ranking on {where}", hint, formats | {"Coverage": ".0%"}, lists))
    return f'<div class="panels">{"".join(panels)}</div>'


def _panel(title: str, hint: str, formats: dict[str, str], lines: list[Any]) -> str:
    largest = max(line[1] for line in lines) or 1.0
    rows = []
    for name, *figures in lines:
        bar = f'<td class="bar"><i style="width:{figures[0] / largest:.1%}"></i></td>'
        cells = (tag("td", cell) for cell in map(format, figures, formats.values()))
        rows.append(f"<tr>{tag('td', name)}{bar}{''.join(cells)}</tr>")
    head = f'<th></th><th class="bar"></th>{"".join(tag("th", name) for name in formats)}'
    return (
        f'<div>{tag("h3", title)}{tag("p", hint, "note")}<div class="scroll"><table>'
        f"<thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table></div></div>"
    )
