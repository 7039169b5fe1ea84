import io
import sys
import threading

import pytest
import torch

import dms_torch as dms
from dms_torch import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.written.set()
        return super().write(text)


@pytest.mark.parametrize(("wanted", "patience"), [(True, 0), (False, 0), (True, 600)])
def test_only_a_long_wait_is_announced_and_only_if_asked(monkeypatch, wanted, patience):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", patience)
    expected = wanted and patience == 0
    with progress.showing_progress(wanted), progress.announcing("Compiling"):
        terminal.written.wait(30 if expected else 0.05)
    assert terminal.getvalue() == ("Compiling...\n" if expected else "")


def test_a_watcher_can_end_a_solve_midway():
    calls = []

    def watcher():
        calls.append(None)
        if len(calls) == 4:
            raise InterruptedError

    solver = dms.SLPAM(1, 0.01, tol=0, max_iter=9, backend="torch")
    with progress.watching(watcher), pytest.raises(InterruptedError):
        solver(torch.rand(1, 1, 4, 4))
    solver(torch.rand(1, 1, 4, 4))
    assert len(calls) == 4
