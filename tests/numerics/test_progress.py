import io
import sys
import types

import numpy as np
import pytest

import control_maxplus as cm
from control_maxplus._numerics import progress

from ..support.reference import THIRD, third_payoff


@pytest.fixture
def shown(monkeypatch):
    """Runs a batch with no delay, and returns what went to stderr."""

    def run(terminal=True, **keywords):
        stream = io.StringIO()
        stream.isatty = lambda: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        cm.maxplus_regulator(*THIRD, third_payoff, horizon=2, **keywords).value(np.eye(2, 50))
        return stream.getvalue()

    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    return run


def test_a_bar_appears_in_a_terminal_alone(shown):
    assert "/50" in shown() and not shown(terminal=False) and not shown(progress=False)


def test_a_notebook_without_widgets_gets_a_text_bar(shown, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setattr(progress, "find_spec", lambda name: None)
    assert "/50" in shown(terminal=False)


def test_tqdm_disable_is_obeyed(shown, monkeypatch):
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert not shown()


def test_a_run_needs_no_stderr(shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert cm.maxplus_regulator(*THIRD, third_payoff, horizon=2).value(np.eye(2, 50)).shape == (50,)


def test_passes_over_the_same_states_share_one_count():
    whole = progress.Progress(10)
    for _ in range(4):
        whole.share(4).advance(10)
    assert whole._done == 10
