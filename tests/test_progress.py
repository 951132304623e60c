import sys

from bigtrace import progress


def test_a_terminal_gets_one_live_line_that_text_cannot_drive(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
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
