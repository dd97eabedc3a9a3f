"""Limits as rows on the moves of a run of steps.

Each input is written u = gain x + d, with the Riccati gains. The payoff is then x'Px / 2 less an effort in
d alone, an unstable plant does no harm, and every limited signal is affine in the first state and d.
Rows are imposed on the first `head` steps and the last `tail`; those between are only checked.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._envelope import Path, Reach
from .._numerics.linalg import EPS, Array, narrow, positive, row_norms
from .._numerics.precise import like, rounded
from .._problem.problem import Problem
from .._problem.region import FEASIBLE
from .._riccati.propagator import transition_growth
from .._riccati.recursion import Step
from .stage import SOFT


@dataclass(eq=False)
class Run:
    """The steps of a window, as stacks. `scales` turn a move, valued at the end, into one valued at its step."""

    problem: Problem
    first: int
    steps: Sequence[Step]
    scales: Array

    def __post_init__(self) -> None:
        steps, problem = self.steps, self.problem
        data = problem.at(self.first + np.arange(len(steps)))
        self.B = np.broadcast_to(data.B, (len(steps), problem.order, problem.m))
        self.singular = any(step.singular for step in steps)
        if self.singular:
            roots = np.array([np.pad(s.root, [(0, 0), (0, problem.m - s.root.shape[1])]) for s in steps])
            self.gains = np.array([step.gain for step in steps])
        else:
            roots = np.array([step.root for step in steps])
            self.gains = roots @ np.array([step.coupling for step in steps])
        self.closed = data.A + self.B @ self.gains
        self.roots = roots * like(self.scales, self.closed)[:, None, None]
        self.transitions, self.reach = self.backward(0, len(steps))
        self.growth = max(transition_growth(self.transitions), max(step.growth for step in steps))
        self._lay_rows()

    def backward(self, start: int, stop: int) -> tuple[Array, Array]:
        """The transition to `stop` from each step, and how the moves of all those steps reach it."""
        transitions = [like(np.eye(self.problem.order), self.closed)]
        for closed in self.closed[start:stop][::-1]:
            transitions.append(transitions[-1].dot(closed))
        stack = np.array(transitions[::-1])
        columns = rounded(stack[1:] @ self.B[start:stop] @ self.roots[start:stop])
        return stack, np.concatenate(columns, axis=1)[: self.problem.n]

    def _lay_rows(self) -> None:
        """Those that involve a step's input, then those on the next state: each on that step's x and d."""
        problem, limits, n = self.problem, self.problem.limits, self.problem.n
        assert limits is not None
        steps = self.first + np.arange(len(self.steps) + 1)
        index, origins = (
            steps % len(limits.G),
            np.hstack([problem.state_origin(steps), problem.input_origin(steps)]),
        )
        G, on_input = limits.G[index], limits.on_input[index]
        levels = (G @ origins[:, :, None])[:, :, 0]
        on_x, on_u = (
            like(np.pad(G[:, :, :n], [(0, 0), (0, 0), (0, problem.order - n)]), self.closed),
            like(G[:, :, n:], self.closed),
        )
        after = on_x[1:] @ self.B
        after[np.abs(rounded(after)) <= 16 * EPS * np.abs(rounded(on_x[1:])) @ np.abs(rounded(self.B))] *= 0
        self.on_x = np.concatenate([on_x[:-1] + on_u[:-1] @ self.gains, on_x[1:] @ self.closed], axis=1)
        self.on_d = np.concatenate([on_u[:-1], after], axis=1)
        both = lambda X: np.concatenate([X[:-1], X[1:]], axis=1)
        self.lower, self.upper = both(limits.lower[index] - levels), both(limits.upper[index] - levels)
        self.used = np.hstack([on_input[:-1], ~on_input[1:]]) & (
            np.isfinite(self.lower) | np.isfinite(self.upper)
        )
        self.on_state, self.level_sizes = both(limits.on_state[index]), both(np.abs(levels))


class Window(ABC):
    """final state = F x + L v,  rows = levels x + M v.  `soft` adds dear moves that no input makes."""

    F: Array
    levels: Array
    inputs: int  # how many of the variables are real
    steps: Array  # of each of those, for its discount

    def __init__(self, run: Run, head: int, tail: int, soft: bool, targeted: bool) -> None:
        self.run, self.head, self.tail = run, head, tail
        self.middle = slice(head, len(run.steps) - tail)
        self.imposed = run.used.copy()
        self.imposed[self.middle] = False
        L, M, lower, upper, weight = self._lay_out()
        self.inputs, root = L.shape[1], narrow(run.reach)
        if soft:
            L, M, weight, root = self._softened(L, M, weight, root, targeted)
        self.reach = Reach(L, None, Path(M, lower, upper, root), weight)
        self.level_spans = np.abs(self.levels)
        self.level_sizes = np.zeros((len(lower), 1))
        self.level_sizes[: self.imposed.sum(), 0] = run.level_sizes[self.imposed]

    @abstractmethod
    def _lay_out(self) -> tuple[Any, Any, Array, Array, Any]:
        """L, M, the bounds and the weight. The imposed rows come first."""

    @abstractmethod
    def signals(self, x: Array, moves: Array) -> tuple[Array, Array]:
        """The states (steps + 1, order, count) and the d (steps, m, count)."""

    @abstractmethod
    def first_deviation(self, moves: Array) -> Array: ...

    def _softened(
        self, L: Any, M: Any, weight: Any, root: Array, targeted: bool
    ) -> tuple[Any, Any, Any, Array]:
        run, n, reach = self.run, len(root), row_norms(root)
        # One signal has one price, at whichever step it is broken.
        spans = np.abs(run.on_x[:, :, :n]) @ reach + np.abs(run.on_d @ run.roots).sum(axis=2)
        prices = np.broadcast_to(SOFT * positive(spans.max(axis=0)), spans.shape)[self.imposed]
        rows = np.flatnonzero(run.on_state[self.imposed])
        ends = (SOFT * positive(reach.max()) * np.eye(n))[:, : n * targeted]
        more_M = sparse.csr_array(
            (prices[rows], (rows, np.arange(len(rows)))), (M.shape[0], len(rows) + ends.shape[1])
        )
        more_L, root = np.hstack([np.zeros((n, len(rows))), ends]), narrow(np.hstack([root, ends]))
        if weight is None:
            return np.hstack([L, more_L]), np.hstack([M, more_M.toarray()]), None, root
        weight = sparse.block_diag([weight, sparse.eye_array(more_L.shape[1])], "csr")
        return sparse.hstack([L, more_L], "csr"), sparse.hstack([M, more_M], "csr"), weight, root

    def _middle_rows(self, x: Array, moves: Array) -> tuple[Array, Array]:
        """The values of the rows that are only checked, (steps, rows, count), and the size of their terms."""
        run, (states, deviations), middle = self.run, self.signals(x, moves), self.middle
        on_x, on_d = rounded(run.on_x[middle]), rounded(run.on_d[middle])
        sizes = np.abs(on_x).max(axis=0) @ np.abs(rounded(states)).max(axis=0)
        return on_x @ rounded(states[middle]) + on_d @ rounded(deviations[middle]), sizes

    def violations(self, x: Array, moves: Array) -> Array:
        """At which steps of the middle each state's answer breaks a row: (steps, count)."""
        run, (values, sizes) = self.run, self._middle_rows(x, moves)
        excess = np.maximum(
            values - run.upper[self.middle, :, None], run.lower[self.middle, :, None] - values
        )
        allowed = FEASIBLE * (sizes + run.level_sizes[self.middle, :, None])
        return ((excess > allowed) & run.used[self.middle, :, None]).any(axis=1)


class DenseWindow(Window):
    """The states are eliminated. The moves of the middle, however many, are replaced by n that do as much."""

    def _lay_out(self) -> tuple[Array, Array, Array, Array, None]:
        run, order, m, head = self.run, self.run.problem.order, self.run.problem.m, self.head
        count, stop = len(run.steps), self.middle.stop
        explicit = np.r_[:head, stop:count]
        spread = self._bridge() if stop > head else np.zeros((0, m, 0))
        width = m * len(explicit) + spread.shape[2]
        self.steps = np.concatenate([explicit.repeat(m), np.full(spread.shape[2], stop - 1)])

        # Each map takes [x; v] to a signal of one step.
        self.deviations = like(np.zeros((len(explicit), m, order + width)), run.closed)
        places = np.arange(len(explicit))[:, None, None]
        self.deviations[places, np.arange(m)[:, None], order + m * places + np.arange(m)] = run.roots[
            explicit
        ]
        pushes = run.B[explicit] @ self.deviations
        states = [like(np.eye(order, order + width), run.closed)]
        for place, k in enumerate(explicit):
            if k == stop > head:
                states[-1] = self._cross(states[-1], spread)
            states.append(run.closed[k].dot(states[-1]) + pushes[place])
        if stop == count > head:
            states[-1] = self._cross(states[-1], spread)
        self.states, self.explicit = np.array(states), explicit
        rows = rounded(run.on_x[explicit] @ self.states[:-1] + run.on_d[explicit] @ self.deviations)[
            run.used[explicit]
        ]
        end = rounded(self.states[-1, : run.problem.n])
        self.F, self.levels = end[:, :order], np.ascontiguousarray(rows[:, :order])
        self._first = np.ascontiguousarray(rounded(self.deviations[0, :, order : order + m]))
        return end[:, order:], rows[:, order:], run.lower[self.imposed], run.upper[self.imposed], None

    def _bridge(self) -> Array:
        """For each step of the middle, its d as a map of the moves that stand for them all."""
        run, middle = self.run, self.middle
        basis = np.linalg.qr(run.backward(middle.start, middle.stop)[1].T).Q
        return run.roots[middle] @ like(basis.reshape(-1, run.problem.m, basis.shape[1]), run.closed)

    def _cross(self, entry: Array, spread: Array) -> Array:
        """The map of the state after the middle, from that of the state before it."""
        run, order, rank = self.run, len(entry), spread.shape[2]
        self.entry = np.vstack([entry, like(np.eye(entry.shape[1])[-rank:], entry)])
        self.inner_deviations = np.concatenate(
            [like(np.zeros((*spread.shape[:2], order)), spread), spread], axis=2
        )
        states = [like(np.eye(order, order + rank), entry)]
        for closed, push in zip(
            run.closed[self.middle], run.B[self.middle] @ self.inner_deviations, strict=True
        ):
            states.append(closed.dot(states[-1]) + push)
        self.inner_states = np.array(states[:-1])
        self.guards = rounded(
            run.on_x[self.middle] @ self.inner_states + run.on_d[self.middle] @ self.inner_deviations
        )
        return states[-1].dot(self.entry)

    def _middle_rows(self, x: Array, moves: Array) -> tuple[Array, Array]:
        both = np.vstack([rounded(x), moves[: self.inputs]])
        entry = rounded(self.entry)
        flat = self.guards.reshape(-1, self.guards.shape[2])
        values = (flat @ (entry @ both)).reshape(*self.guards.shape[:2], -1)
        return values, np.abs(self.guards).max(axis=0) @ (np.abs(entry) @ np.abs(both))

    def signals(self, x: Array, moves: Array) -> tuple[Array, Array]:
        both, head = np.vstack([x, like(moves[: self.inputs], x)]), self.head
        states, deviations = self.states @ both, self.deviations @ both
        if self.middle.stop == head:
            return states, deviations
        entry = self.entry @ both
        states = np.concatenate([states[:head], self.inner_states @ entry, states[head:]])
        return states, np.concatenate([deviations[:head], self.inner_deviations @ entry, deviations[head:]])

    def first_deviation(self, moves: Array) -> Array:
        return self._first.dot(moves[: len(self._first)])


class SparseWindow(Window):
    """The variables are each step's d, then each next state. The dynamics are rows too."""

    def _lay_out(self) -> tuple[Any, Any, Array, Array, Any]:
        run, problem = self.run, self.run.problem
        count, n, m = len(run.steps), problem.n, problem.m
        closed, on_x, B = rounded(run.closed)[:, :n], rounded(run.on_x), rounded(run.B)[:, :n]
        self.steps = np.concatenate([np.arange(count).repeat(m), np.arange(count).repeat(n)])
        imposed = self.imposed.ravel()
        rows = sparse.hstack([_diagonal(rounded(run.on_d), 0), _diagonal(on_x[:, :, :n], 1)], "csr")[imposed]
        dynamics = sparse.hstack(
            [_diagonal(B, 0), _diagonal(closed[:, :, :n], 1) - sparse.eye_array(count * n)]
        )
        levels = [X * (np.arange(problem.order) >= n) for X in (on_x, closed)]
        levels[0][0], levels[1][0] = on_x[0], closed[0]
        self.levels = np.vstack([levels[0][self.imposed], levels[1].reshape(-1, problem.order)])
        self.F = np.zeros((n, problem.order))

        after = rounded(np.array([step.later for step in run.steps]))[:, :n, :n]
        prices = (
            rounded(problem.at(run.first + np.arange(count)).R) - float(problem.discount) * B.mT @ after @ B
        )
        weight = sparse.block_diag(
            [_diagonal(prices / run.scales[:, None, None] ** 2, 0), sparse.csr_array((count * n,) * 2)]
        )
        L = sparse.eye_array(n, count * (m + n), k=count * (m + n) - n, format="csr")
        bounds = (
            np.concatenate([side[self.imposed], np.zeros(count * n)]) for side in (run.lower, run.upper)
        )
        return L, sparse.vstack([rows, dynamics], "csr"), next(bounds), next(bounds), sparse.csr_array(weight)

    def signals(self, x: Array, moves: Array) -> tuple[Array, Array]:
        count, n, m = len(self.run.steps), self.run.problem.n, self.run.problem.m
        states = np.repeat(rounded(x)[None], count + 1, axis=0)
        states[1:, :n] = moves[count * m : self.inputs].reshape(count, n, -1)
        return like(states, x), like(moves[: count * m].reshape(count, m, -1), x)

    def first_deviation(self, moves: Array) -> Array:
        return moves[: self.run.problem.m]


def _diagonal(blocks: Array, below: int) -> Any:
    """The blocks down the diagonal, or with `below` down the one under it, which leaves out the first."""
    count, height, width = blocks.shape
    k, i, j = blocks[below:].nonzero()
    return sparse.csr_array(
        (blocks[below:][k, i, j], ((k + below) * height + i, k * width + j)), (count * height, count * width)
    )
