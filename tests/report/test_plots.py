import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bigtrace.certificate import Trial
from bigtrace.errors import InputError, MissingExtraError
from bigtrace.report.figure import Axis
from bigtrace.report.plots import PLOTS
from bigtrace.report.scale import Scale
from bigtrace.report.subject import Subject
from tests.report.fitted import HISTORY, TRIALS, Regression, make_model


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def figure(kind, **changes):
    return PLOTS[kind](Subject.of(make_model(**{"trials": TRIALS} | changes)))


def test_the_fit_plots_show_the_history():
    assert figure("cost").series[0].points == [(step.iteration, step.cost) for step in HISTORY]
    assert [y for _, y in figure("gap").series[0].points] == [0.9, 0.4, 0.1, 3e-3, 4e-5, 1.6e-6]
    line, floor = figure("sigma").series
    assert [y for _, y in line.points[:-1]] == pytest.approx([32, 11, 5, 0.1, 0.001])
    assert (floor.label, floor.points) == ("zero or less", [(9, pytest.approx(1e-4))])
    for kind in ("cost", "gap", "sigma"):
        marks = [(rule.at, rule.label) for rule in figure(kind).verticals]
        assert marks == [(1, "1"), (3, "2"), (5, "5"), (7, "4")]


def test_each_setting_has_a_curve_and_the_choice_is_marked():
    *curves, choice = figure("path_error").series
    assert [c.label for c in curves] == ["plain", "weighting 0.5", "weighting 1"]
    assert curves[0].points == [(32, 1.02), (16, 0.95), (8, 0.91), (4, 0.93)]
    assert choice.points == [(8, pytest.approx(0.89))]
    assert figure("path_rank").series[-1].points == [(8, 4)]


@pytest.mark.parametrize("good", [[0.95, 0.91], [1.02, 0.95, 0.91, 0.9, 0.93]])
@pytest.mark.parametrize("bad", [2.5, 155.0])
def test_one_bad_trial_does_not_flatten_the_validation_plot(good, bad):
    trials = [Trial(2.0**-k, k, 0.0, error) for k, error in enumerate([*good, bad])]
    plot = figure("path_error", trials=trials)
    curve, beyond = plot.series
    assert [y for _, y in curve.points] == good and not plot.y.log
    assert max(good) < beyond.points[0][1] < max(good) + 0.2 * np.ptp(good)


def test_errors_that_fall_through_decades_are_all_drawn():
    plot = figure("path_error", trials=[Trial(0.1**k, 3, 0.0, 0.1**k) for k in range(6)])
    assert plot.y.log and [len(series.points) for series in plot.series] == [6]


def test_many_settings_keep_a_short_legend_and_every_trial():
    others = [Trial(8, 4, 0.0, 0.9, True, 0.5, pattern=k / 10, reweight=2) for k in range(9)]
    *curves, dots, choice = figure("path_rank", trials=[*TRIALS, *others]).series
    assert [len(curve.points) for curve in curves] == [4, 4, 4]
    assert (dots.label, len(dots.points), choice.points) == ("other settings", 9, [(8, 4)])


def test_a_search_is_drawn_in_the_order_of_its_trials():
    line, choice = figure("trials").series
    assert line.points == [(k + 1, trial.validation_rmse) for k, trial in enumerate(TRIALS)]
    assert choice.points == [line.points[10]]


def test_the_default_plot_suits_the_fit():
    assert make_model(trials=TRIALS).plot().get_title() == "Validation error against λ"
    assert make_model().plot().get_title() == "Duality gap"


def test_counts_fall_in_doubling_bins():
    counts = figure("col_counts", col_counts=[0, 2, 3, 4, 7, 8, *[16] * 14])
    assert counts.series[0].points == [(2, 2), (4, 2), (8, 1), (16, 14), (32, 0)]
    assert "Not shown: 1 with none" in counts.caption


@given(
    st.lists(st.floats(1e-100, 1e100) | st.floats(0.9, 1.1) | st.integers(1, 99), min_size=1),
    st.builds(Axis, st.just(""), st.booleans(), st.booleans(), st.booleans()),
)
def test_a_scale_holds_its_values_and_has_distinct_ticks(values, axis):
    values = [float(np.ceil(v)) for v in values] if axis.whole else values
    scale = Scale(axis, values)
    ticks = scale.ticks()
    assert 1 <= len(ticks) == len({label for _, label in ticks}) <= 7
    assert all(-1e-9 <= scale(value) <= 1 + 1e-9 for value in [*values, *(v for v, _ in ticks)])


@pytest.mark.parametrize("kind", PLOTS)
def test_matplotlib_draws_the_same_description(kind):
    ax, expected = make_model(trials=TRIALS).plot(kind), figure(kind)
    ax.figure.canvas.draw()
    assert (ax.get_title(), ax.get_yscale() == "log") == (expected.title, expected.y.log)
    for k, series in enumerate(expected.series):
        if series.style == "bars":
            assert ax.patches[0].get_data().values.tolist() == [y for _, y in series.points[:-1]]
        else:
            np.testing.assert_array_equal(ax.lines[k].get_xydata(), series.points)


def test_given_axes_are_used():
    ax = plt.subplots()[1]
    assert Regression().plot("spectrum", ax=ax) is ax


def test_refusals(monkeypatch):
    with pytest.raises(InputError, match="choose from cost, gap"):
        make_model().plot("costs")
    with pytest.raises(InputError, match=r"it has: cost, gap, sigma, spectrum$"):
        Regression().plot("row_counts")
    with monkeypatch.context() as patch, pytest.raises(MissingExtraError, match=r"\[plot\]"):
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        make_model().plot("cost")
