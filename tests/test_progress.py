import sys

from bigtrace import progress


def test_a_terminal_gets_one_live_line_that_text_cannot_drive(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress.reporting(True) as report:
        report("a\x1b[2J")
    assert capsys.readouterr() == ("", "\ra\\x1b[2J\x1b[K\r\x1b[K")


def test_a_log_gets_whole_lines_and_only_when_asked(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LOG_PERIOD", 0)
    lines = []
    for setting in (True, False, lines.append):
        with progress.reporting(setting) as report:
            report("step")
    assert (capsys.readouterr().err, lines) == ("step\n", ["step"])


def test_a_fraction_draws_a_bar_and_is_plain_text_to_a_callback(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    lines = []
    for setting in (True, lines.append):
        with progress.reporting(setting) as report:
            report(progress.Update("half", 0.5))
    assert capsys.readouterr().err == "\r━━━━━━       half\x1b[K\r\x1b[K"
    assert lines == ["half"]
