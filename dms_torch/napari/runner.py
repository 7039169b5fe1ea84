"""Running work off the interface's thread, with progress and cancel."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from napari.utils.notifications import ErrorNotification, notification_manager
from qtpy.QtCore import QCoreApplication, QObject, QTimer, Signal

from dms_torch.progress import watching

POLL_MILLISECONDS = 30

Work = Callable[[Any, Callable[..., None]], Any]
"""Takes the module ``work``, and a function to report progress to."""
Then = Callable[[Any], None]


@contextmanager
def notifying() -> Iterator[None]:
    """Show an error as a notification, which has its message and its traceback."""
    try:
        yield
    except Exception as error:
        notification_manager.dispatch(ErrorNotification(error))


class _Task:
    def __init__(self, work: Work, then: Then, layer: Any, pool: ThreadPoolExecutor) -> None:
        self.then, self.layer, self.cancelled = then, layer, threading.Event()
        self.progress = "Starting", 0, 0
        self.future = pool.submit(self._run, work)

    def _run(self, work: Work) -> Any:
        self._report("Starting")
        with watching(self._report):
            return work(import_module("dms_torch.napari.work"), self._report)

    def _report(self, activity: str = "", done: int = 0, total: int = 0) -> None:
        """Every step of the work comes by here, and so can be its last."""
        if self.cancelled.is_set():
            raise CancelledError
        if activity:
            self.progress = activity, done, total


class Runner(QObject):
    """One task at a time. The interface polls it, so the work never touches a widget."""

    changed = Signal()

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self.task: _Task | None = None
        self.pool = ThreadPoolExecutor(1, "dms-torch")
        self.timer = QTimer(self)
        self.timer.timeout.connect(self._poll)
        QCoreApplication.instance().aboutToQuit.connect(self.cancel)

    def start(self, work: Work, then: Then, layer: Any = None) -> None:
        """Cancel any task, and begin this one on a ``layer``. ``then`` gets its result, here."""
        self.cancel()
        self.task = _Task(work, then, layer, self.pool)
        self.destroyed.connect(self.task.cancelled.set)
        self.timer.start(POLL_MILLISECONDS)
        self.changed.emit()

    def cancel(self) -> None:
        """The work stops at its next step. Whatever it gives is dropped."""
        if self.task is not None:
            self._end(self.task).cancelled.set()

    def _poll(self) -> None:
        if (task := self.task) is None:
            return
        self.changed.emit()
        if task.future.done():
            with notifying():
                self._end(task).then(task.future.result())

    def _end(self, task: _Task) -> _Task:
        self.task = None
        self.timer.stop()
        self.destroyed.disconnect(task.cancelled.set)
        self.changed.emit()
        return task
