import io
import re

import pytest

from bigtrace.certificate import Certificate
from bigtrace.cli.common import show
from bigtrace.cli.display import Table, verdict


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def drawn(monkeypatch):
    """What an 80-column colour terminal is sent for some parts."""
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)

    def draw(*parts):
        show(parts, stream := Terminal())
        return stream.getvalue()

    return draw


def unstyled(text):
    return re.sub(r"\x1b\[[0-9;]*m", "", text)


def certificate(status):
    return Certificate(status, 1.0, 2, 3.0, 0.1, 0.03, 1.0, 1e-5, 4, 0.5)


def test_numbers_are_rounded_and_aligned_but_ids_are_left_alone(drawn):
    table = Table(["film", "score", "new"], [[123456, 4.328795924, True], [7, -0.25, None]])
    expected = ["  film   score  new", "123456   4.329  yes", "     7  -0.250"]
    assert str(table).splitlines() == expected
    lines = [line.rstrip() for line in unstyled(drawn(table)).splitlines()]
    assert [lines[0], *lines[2:]] == expected


def test_a_pipe_gets_the_plain_form():
    show(["a", Table(["x"], [[1.0]], plain="as before")], stream := io.StringIO())
    assert stream.getvalue() == "a\nas before\n"


def test_the_verdicts_colour_shows_its_status_unless_colour_is_refused(drawn, monkeypatch):
    colours = {"optimal": "32m", "stopping_rule": "33m", "rank_limit": "31m"}
    for status, colour in colours.items():
        assert colour in drawn(verdict(certificate(status)))
    monkeypatch.setenv("NO_COLOR", "1")
    assert "\x1b" not in drawn(verdict(certificate("optimal")), Table(["a"], [[1]], highlight=[0]))


def test_users_text_is_neither_markup_nor_terminal_codes(drawn):
    text = "[red]:smile:[/]\x1b[2J"
    shown = unstyled(drawn(text, Table([text], [[text]])))
    assert shown.count("[red]:smile:[/]\\x1b[2J") == 3
    assert "\x1b" not in shown


def test_a_wide_table_loses_no_digit_at_80_columns(drawn):
    values = [1 + k / 100 for k in range(30)]
    header = ["title", *(f"response{k}" for k in range(30))]
    shown = unstyled(drawn(Table(header, [["A long title " * 9, *values]])))
    assert max(map(len, shown.splitlines())) <= 80
    assert re.findall(r"\d\.\d+", shown) == [f"{value:.3f}" for value in values]


def test_prose_is_wrapped_and_a_command_is_not(drawn):
    command = "Run: bigtrace fit ratings.csv" + " --rank-max 5" * 9
    *prose, last = drawn("word " * 30, command).splitlines()
    assert (len(prose), last) == (2, command)
