"""Answering the questions of many searches with few solves, on any device.

The searches and their samples stay on the host, so they draw the same probes and take the same
steps wherever the solves run. A round of questions costs a GPU one upload and one wait.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dms_torch.model.energy import Problem
from dms_torch.solver import backends
from dms_torch.solver.iteration import State, start
from dms_torch.solver.loop import Stopping
from dms_torch.solver.modules import SolverOptions
from dms_torch.tuning.objective import Query
from dms_torch.tuning.risk import Trials, from_sums, problem_of


def moved_together(tensors: Sequence[Tensor], device: torch.device | str) -> list[Tensor]:
    """Tensors of one dtype and device on another, after a single transfer."""
    if not tensors or tensors[0].device == torch.device(device):
        return list(tensors)
    flat = torch.cat([x.flatten() for x in tensors]).to(device)
    parts = flat.split([x.numel() for x in tensors])
    return [part.view(x.shape) for part, x in zip(parts, tensors, strict=True)]


class Oracle:
    """Solves queries of like shape as one batch, and keeps their samples on the ``device``."""

    def __init__(self, options: SolverOptions, device: torch.device) -> None:
        self.options, self.device = options, device
        # By the id of the trials, which are held so that no others can take it.
        self._uploaded: dict[int, tuple[Trials, list[Tensor]]] = {}

    def __call__(self, queries: list[Query]) -> list[list[float]]:
        """For each query, the numbers that its ``goal`` names."""
        groups: dict[Any, list[int]] = defaultdict(list)
        for index, (trials, _, _, iterations, goal, paused) in enumerate(queries):
            kind = goal, iterations is None, paused is None, trials.measured is None
            groups[trials.inputs.shape[1:], kind].append(index)
        batches = [[queries[index] for index in group] for group in groups.values()]
        results = list(map(self._solve, batches, self._upload(batches)))
        answers: list[list[float]] = [[] for _ in queries]
        for group, rows in zip(groups.values(), moved_together(results, "cpu"), strict=True):
            parts = rows.split([_solves(queries[index]) for index in group])
            for index, part in zip(group, parts, strict=True):
                answers[index] = _answer(queries[index], part)
        return answers

    def _upload(self, batches: list[list[Query]]) -> list[Tensor]:
        """Each batch's β, λ and iterations for every solve. New samples travel with them."""
        asked = [query.trials for batch in batches for query in batch]
        new = [trials for trials in asked if id(trials) not in self._uploaded]
        points = [
            asked[0].inputs.new_tensor(
                [(x.beta, x.lam, x.iterations or 0) for x in batch for _ in range(_solves(x))]
            )
            for batch in batches
        ]
        fields = [_fields(trials) for trials in new]
        moved = iter(moved_together([x for own in fields for x in own] + points, self.device))
        for trials, own in zip(new, fields, strict=True):
            self._uploaded[id(trials)] = trials, [next(moved) for _ in own]
        return list(moved)

    def _solve(self, queries: list[Query], points: Tensor) -> Tensor:
        """A row for each solve: the sums of ``backends.project``, or its count of iterations."""
        options, (first, *_) = self.options, queries
        fields = zip(*(self._uploaded[id(query.trials)][1] for query in queries), strict=True)
        inputs, weights, probes, *measured = map(_joined, fields)
        beta, lam, counts = points.unbind(1)
        problem = problem_of(inputs, beta, lam, options, *measured)
        stopping = Stopping(options.tol, options.max_iter)
        if wanted := {query.iterations for query in queries if query.iterations}:
            stopping = Stopping(0, max(wanted), counts.long() if len(wanted) > 1 else None)
        if first.paused is not None:
            state = _resume(queries, problem, stopping, options.backend)
            return backends.sums_of(problem, state, weights, probes)
        if first.goal == "iterations":
            return backends.run(problem, stopping, False, options.backend).iterations.float()
        sugar = first.goal == "sugar"
        return backends.project(problem, stopping, sugar, options.backend, weights, probes)


def _resume(queries: list[Query], problem: Problem, stopping: Stopping, backend: str) -> State:
    """Take each query's solves on from where they were paused, and pause them again."""
    sizes, pauses = list(map(_solves, queries)), [x.paused for x in queries if x.paused]
    state = None
    if any(pause.state for pause in pauses):
        parts = [
            pause.state or start(problem._replace(noisy=noisy))
            for pause, noisy in zip(pauses, problem.noisy.split(sizes), strict=True)
        ]
        state = State(_joined([x.image for x in parts]), _joined([x.edges for x in parts]))
    state = backends.resume(problem, state, stopping, backend)
    for pause, *own in zip(pauses, state.image.split(sizes), state.edges.split(sizes), strict=True):
        pause.state = State(*own)
    return state


def _answer(query: Query, rows: Tensor) -> list[float]:
    if query.goal == "iterations":
        return [float(rows[:: query.trials.inputs.shape[1]].median())]
    return [sum(column) for column in from_sums(query.trials, rows).T.tolist()]


def _fields(trials: Trials) -> list[Tensor]:
    fields = trials.inputs, trials.weights, trials.probes, trials.measured
    return [x.flatten(0, 1) for x in fields if x is not None]


def _solves(query: Query) -> int:
    return query.trials.inputs.shape[:2].numel()


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))
