"""admix.reporting.progress"""

import io
import itertools
import sys

import admix
from admix.reporting import ProgressBar, progress
from admix.solvers.loop import Iteration


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_gets_a_line_that_is_cleared(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with ProgressBar() as bar:
        bar.describe("VVV\x1b 3")
        bar(Iteration(7, -1.25, {}, None))
        bar._bar.refresh()
    shown = terminal.getvalue()
    assert "VVV\\x1b 3: iteration 7, objective -1.25" in shown
    assert "\n" not in shown and shown.endswith(" \r")


def test_a_log_file_gets_a_line_every_half_minute(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr(progress, "monotonic", lambda: now)
    with ProgressBar() as bar:
        for now in range(1, 70):
            bar(Iteration(now, -1.0, {}, None))
    assert capsys.readouterr() == (
        "",
        "Fitting: iteration 30, objective -1\nFitting: iteration 60, objective -1\n",
    )


def test_a_long_search_says_where_it_is(iris, monkeypatch, capsys):
    clock = itertools.count(step=20)
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    admix.select(iris[0], [1, 2], random_state=0)
    assert "gaussian VVV 2: the best so far is gaussian " in capsys.readouterr().err
