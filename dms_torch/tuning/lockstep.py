"""Running one search for each image, so that their solves go to the device as one batch.

``torch.optim.LBFGS`` calls its objective and cannot be paused, so each search has a thread of its
own, which waits at every evaluation until all the others have asked for theirs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")
Result = TypeVar("Result")


def in_lockstep(
    searches: Sequence[Callable[[Callable[[Question], Answer]], Result]],
    answer_all: Callable[[list[Question]], list[Answer]],
) -> list[Result]:
    """Call each ``search(ask)``. ``answer_all`` runs in this thread, on one question from each."""
    if len(searches) == 1:
        return [searches[0](lambda question: answer_all([question])[0])]
    inbox: SimpleQueue[tuple[Question, Future[Answer]] | None] = SimpleQueue()
    replies: list[Future[Answer]] = []
    abandoned = False

    def ask(question: Question) -> Answer:
        reply: Future[Answer] = Future()
        replies.append(reply)
        if abandoned:
            raise CancelledError
        inbox.put((question, reply))
        return reply.result()

    def run(search: Callable[..., Any]) -> Any:
        try:
            return search(ask)
        finally:
            inbox.put(None)

    with ThreadPoolExecutor(max(1, len(searches))) as pool:
        try:
            results = [pool.submit(run, search) for search in searches]
            running = len(searches)
            while asked := [message for _ in range(running) if (message := inbox.get())]:
                answers = answer_all([question for question, _ in asked])
                for (_, reply), answer in zip(asked, answers, strict=True):
                    reply.set_result(answer)
                running = len(asked)
        finally:
            abandoned = True
            for reply in list(replies):
                reply.cancel()
    return [result.result() for result in results]
