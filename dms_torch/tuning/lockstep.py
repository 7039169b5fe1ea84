"""Running one search for each image, so that their solves go to the device as one batch.

``torch.optim.LBFGS`` calls its objective and cannot be paused, so each search has a thread of its
own, which waits at every evaluation until all the others have asked for theirs.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from queue import SimpleQueue
from typing import Any, TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")
Result = TypeVar("Result")

_CANCEL = object()


def in_lockstep(
    searches: Sequence[Callable[[Callable[[Question], Answer]], Result]],
    answer_all: Callable[[list[Question]], list[Answer]],
) -> list[Result]:
    """Call each ``search(ask)``. ``answer_all`` runs in this thread, on one question from each."""
    if len(searches) == 1:
        return [searches[0](lambda question: answer_all([question])[0])]
    runners = [_Runner(search) for search in searches]
    try:
        # One thread runs at a time, so they do not fight over the interpreter.
        waiting = [runner for runner in runners if runner.advance()]
        while waiting:
            answers = answer_all([runner.question for runner in waiting])
            waiting = [x for x, answer in zip(waiting, answers, strict=True) if x.advance(answer)]
    finally:
        for runner in runners:
            runner.answers.put(_CANCEL)
        for runner in runners:
            if runner.thread.is_alive():
                runner.thread.join()
    return [runner.result for runner in runners]


class _Runner:
    """One search, paused at each question. A pool would refuse it once the main thread ends."""

    def __init__(self, search: Callable[..., Any]) -> None:
        self.thread = threading.Thread(target=self._run, name="dms-torch search", daemon=True)
        self.search = search
        self.question: Any = None
        self.result: Any = None
        self.answers: SimpleQueue[Any] = SimpleQueue()
        self.pauses: SimpleQueue[bool | BaseException] = SimpleQueue()

    def advance(self, answer: Any = None) -> bool:
        """Run to the next question, and say whether there is one."""
        if self.thread.ident is None:
            self.thread.start()
        else:
            self.answers.put(answer)
        if isinstance(asks := self.pauses.get(), BaseException):
            raise asks
        return asks

    def _run(self) -> None:
        try:
            self.result = self.search(self._ask)
            self.pauses.put(False)
        except BaseException as error:
            self.pauses.put(error)

    def _ask(self, question: Any) -> Any:
        self.question = question
        self.pauses.put(True)
        if (answer := self.answers.get()) is _CANCEL:
            raise CancelledError
        return answer
