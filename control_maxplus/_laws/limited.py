"""Limits along the way. They are imposed near the two ends, and the windows widen until the middle obeys them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._envelope import Batch, Optimum, Solver, Terminal
from .._envelope.cutting_planes import not_convex
from .._envelope.decimal_form import DecimalForm
from .._numerics.errors import ArgumentError, ConvergenceError, TooLong
from .._numerics.linalg import EPS, Array, chunks, padded, squared_norm
from .._numerics.precise import is_precise, like, rounded, unit_roundoff
from .._numerics.progress import Progress
from .._riccati.flow import Flow
from .._riccati.propagator import transition_growth
from .._riccati.recursion import Sweep
from ..payoffs._base import Constant
from .infinite import endless_cost, steady_state
from .interface import (
    LEAST_VALUE,
    TRUSTED,
    Decision,
    Law,
    Plan,
    Recent,
    Request,
    beyond_floating_point,
    scale_of,
)
from .quadratic import with_quadratic
from .shortcuts import NearestFeasible, Shortcut
from .turnpike import Turnpike, past_saving
from .value import QuadraticValue
from .window import DenseWindow, Run, SparseWindow, Window

MAX_STEPS = 200_000  # in one program; fewer for a large plant
_MAX_NUMBERS = 2 * 10**7  # in the matrices of those steps
_WHOLE = 128  # inputs. Up to this many, the limits are imposed at every step at once
_DENSE = 400  # inputs. A dense program's time grows as their cube, and here the sparse one overtakes it
_FIRST_WINDOW = 16  # steps. Fewer would save no time
_EXPLODES = 1e8  # growth of an unchecked mode at which eliminating the states would lose half the digits
# Later steps are weighed at least this much beside the first, so that their inputs are still determined.
_LEAST_WEIGHT = 1e-12
_REPLANNED = 1e-4  # a plan is made again once the discount has fallen this far


@dataclass(eq=False)
class _Program:
    window: Window
    solver: Solver
    quadratic: QuadraticValue
    weight: float  # the discount of the end
    floor: float  # the same, but at least `_LEAST_WEIGHT`
    rebates: Array | None  # for each variable, how much of its effort that floor has overcharged
    error: float
    cut: float  # how many steps were cut out of the middle
    origin: Array


class LimitedLaw(Law):
    affine = False

    def __init__(self, flow: Flow, terminal: Terminal, soft: bool = False) -> None:
        self.horizon, self.soft, self.terminal = flow.horizon, soft, terminal
        forever = flow.horizon == math.inf
        self.endless = forever and not terminal.targeted and (terminal.is_zero or flow.problem.discount < 1)
        self.end = 0 if forever else int(flow.horizon)  # any whole number of periods serves for ever
        self.T, self.constant = like(np.zeros((flow.problem.order,) * 2), flow.problem.A), 0.0
        if forever and flow.problem.concave:
            steady_state(flow)
        if self.endless or terminal.quadratic:
            self.terminal = terminal.with_payoff(Constant(0.0))
        if not self.endless and terminal.quadratic:
            lifted, self.T, constant = with_quadratic(Flow(flow.problem, self.end), terminal)
            self.constant = float(constant[0])
            if lifted.problem is not flow.problem:
                flow = flow.lifted
        self.flow, self.problem = flow, flow.problem
        self.turnpike = Turnpike.of(flow.rough) if flow.horizon * self.problem.m > _WHOLE else None
        if self.endless and self.turnpike:
            self.T = like(self.turnpike.steady.hessians[0], self.problem.A)
        elif forever and not self.turnpike:
            raise not_convex(terminal.name)
        self._sweep = Sweep(self.problem, self.T, self.end)
        self.limit = min(MAX_STEPS, _MAX_NUMBERS // (self.problem.order + self.problem.m) ** 2)
        self._programs = Recent(2**19)
        self.exact = not self.horizon or self._program(0, *self._first_windows(self.horizon)).solver.exact

    def _first_windows(self, steps: float) -> tuple[int, int]:
        if steps * self.problem.m <= _WHOLE or steps <= 4 * _FIRST_WINDOW:
            return int(steps), 0
        return _FIRST_WINDOW, 0 if self.endless else _FIRST_WINDOW

    def _length(self, step: int, head: int, tail: int) -> int:
        """How many steps stand for those that are left. The difference is a whole number of periods."""
        steps, turnpike, period = self.horizon - step, self.turnpike, self.problem.period
        length = steps
        if turnpike is not None:
            length = min(
                head + tail + (1 if self.endless else 2) * turnpike.settling + 2 * period,
                turnpike.foresight + period,
            )
            length = min(
                steps,
                math.ceil(length) + (self.end - step - math.ceil(length)) % period
                if length < math.inf
                else length,
            )
        if length > self.limit:
            raise TooLong(
                f"with these limits the horizon needs {length:,} steps in one program, and the limit for this plant is "
                f"{self.limit:,}. A longer horizon is taken only where the plant settles, within the limits, between its "
                "ends. Shorten horizon, move the reference inside the limits, or use iosystem(receding=True)"
            )
        return int(length)

    def _program(self, step: int, head: int, tail: int) -> _Program:
        key = step % self.problem.period if self.horizon == math.inf else step, head, tail
        if (program := self._programs.get(key)) is None:
            self._programs[key] = program = self._build(*key)
        return program

    def _build(self, step: int, head: int, tail: int) -> _Program:
        problem, length = self.problem, self._length(step, head, tail)
        head, tail = (length, 0) if head + tail >= length else (head, tail)
        cut, discount = self.horizon - step - length, float(problem.discount)
        steps = self._sweep.last(length)
        ages = np.arange(length + 1.0)
        ages[(length + head - tail) // 2 + 1 :] += 0 if self.endless else cut
        weights = discount**ages
        floors = np.maximum(weights, _LEAST_WEIGHT)
        first = step % problem.period if self.horizon > problem.period else step
        run = Run(problem, first, steps, np.sqrt(floors[-1] / floors[:-1]))
        final = transition_growth(run.transitions[0] * like(weights[-1] ** 0.5, run.closed))
        dense = (head + tail) * problem.m <= _DENSE and not run.singular and final < _EXPLODES
        window = (DenseWindow if dense else SparseWindow)(run, head, tail, self.soft, self.terminal.targeted)
        solver = self.terminal.solver(window.reach)
        if not solver.exact and (run.singular or final >= _EXPLODES):
            raise ArgumentError(
                f"under limits, a {self.terminal.name} without structure needs every input to have a weight, and every "
                f"unstable mode one too. Add a small multiple of I to R and {problem.convention.state_weight}"
            )
        rebates = None
        if floors[-1] > weights[-1]:
            rebates = np.zeros(window.reach.L.shape[1])
            rebates[: window.inputs] = (weights / floors)[window.steps] * floors[-1] - weights[-1]
        growth = max(1.0, run.growth / (1 if dense else max(1.0, final)))
        error = 10 * unit_roundoff(run.closed) * min(growth, 1e150) ** 1.5
        quadratic = QuadraticValue(self._hessian(step, steps[0].earlier, cut), error, problem.running_size)
        origin = problem.state_origin(first + length)[:, None]
        error = max(error, EPS * (1 if dense else growth**0.5))
        return _Program(window, solver, quadratic, weights[-1], floors[-1], rebates, error, cut, origin)

    def _hessian(self, step: int, P: Array, cut: float) -> Array:
        """With the steps that were cut out put back: they change the constant term alone."""
        if not cut or self.turnpike is None:
            return P
        steady, n, discount = self.turnpike.steady, self.problem.n, float(self.problem.discount)
        limit = padded(steady.hessians[step % len(steady.hessians)], len(P))
        root = np.sqrt(np.abs(limit.diagonal()[:n]) + TRUSTED * self.problem.weights)
        if (np.abs(rounded(P) - limit)[:n, :n] > 100 * TRUSTED * np.outer(root, root)).any():
            raise ConvergenceError(
                f"with limits, a horizon this long needs every unstable mode to have a weight in "
                f"{self.problem.convention.state_weight} or in a quadratic {self.terminal.name}. Add one, or shorten the horizon"
            )
        if self.problem.affine:
            P, change = (
                P.copy(),
                2 * steady.rate * cut / len(steady.hessians) if steady.rate and cut < math.inf else 0.0,
            )
            P[n, n] += like((1 - discount**cut) * (limit[n, n] - float(P[n, n])) + change, P)
        return P

    def decide(self, x: Array, step: int, request: Request) -> Decision:
        if self.horizon == math.inf and self.turnpike and self.turnpike.steady.rate and request.values:
            raise endless_cost(self.flow.rough.problem)
        true, x = x, self.problem.deviations(x, step)
        windows = self._first_windows(self.horizon - step)
        if windows == (self.horizon - step, 0) and x.shape[1] == 1:
            return self._solved(self._program(step, *windows), x, step, request)[0]
        count = x.shape[1]
        decision = Decision(
            np.zeros(count),
            np.zeros(count),
            np.zeros((self.problem.m, count)),
            np.zeros(count),
            np.zeros(count, np.uint8),
            true.copy(),
        )
        for which, found, _, _ in self._widening(x, step, request):
            decision.update(which, found)
        return decision

    def shortcut(self, step: int) -> Shortcut | None:
        program = self._program(step, *self._first_windows(self.horizon - step))
        if not NearestFeasible.fits(program.window, program.solver, program.error):
            return None
        return NearestFeasible(self.problem, step, program.window, program.solver, program.origin)  # type: ignore[arg-type]

    def _widening(
        self, x: Array, step: int, request: Request
    ) -> Iterator[tuple[Array, Decision, _Program, Array]]:
        """Answers, each for some of the states, until all are final. With its program and its moves."""
        steps, pending = self.horizon - step, np.arange(x.shape[1])
        head, tail = self._first_windows(steps)
        while pending.size:
            program = self._program(step, head, tail)
            window, left, reached = program.window, [], np.zeros(0, int)
            middle = len(window.run.steps) - window.head - window.tail
            for block in chunks(
                len(pending), max(1, 2**21 // (window.run.on_x[:, :, 0].size + window.inputs))
            ):
                which = pending[block]
                found, moves = self._solved(program, x[:, which], step, request)
                if middle and not (self.soft and 2 * (head + tail) * self.problem.m > _DENSE):
                    broken = window.violations(x[:, which], moves) & np.isfinite(found.values)
                    again = broken.any(axis=0) | ~(found.doubt < np.inf)
                    if again.any() and not self.soft:
                        lost = again & past_saving(self.flow.rough.problem, rounded(x[:, which]), steps)
                        found.values[lost], found.doubt[lost], again = -np.inf, 0.0, again & ~lost
                        found.ceilings[lost] = -np.inf  # type: ignore[index]
                    left.append(which[again])
                    reached = np.union1d(reached, np.flatnonzero(broken[:, again].any(axis=1)))
                yield which, found, program, moves
            pending, early = np.concatenate([pending[:0], *left]), (reached < middle / 2) | self.endless
            request = replace(request, progress=request.progress.share(math.inf))
            if early.any() or not reached.size:
                head = _widened(head, reached[early].max(initial=0))
            if not early.all():
                tail = _widened(tail, middle - reached[~early].min())

    def _solved(self, program: _Program, x: Array, step: int, request: Request) -> tuple[Decision, Array]:
        window, weight = program.window, program.weight
        quadratic, terms, running = program.quadratic(x)
        quadratic, near = rounded(quadratic) + weight * self.constant, rounded(x)
        magnitudes = np.abs(near)
        batch = Batch(
            window.F.dot(near) + program.origin,
            np.abs(window.F).dot(magnitudes),
            request.progress,
            None,
            request.bounds,
        )
        batch.levels, batch.level_sizes = (
            window.levels.dot(near),
            window.level_spans.dot(magnitudes) + window.level_sizes,
        )
        if not program.solver.exact:
            batch.base = quadratic / program.floor
            batch.free_ends = rounded(window.run.transitions[0, : self.problem.n].dot(x)) + program.origin
        optimum = program.solver.solve(batch)
        if is_precise(x) and window.reach.weight is None:
            self._repair(program, batch, optimum)

        effort, finite = program.floor * window.reach.effort(optimum.moves), np.isfinite(optimum.values)
        base = quadratic
        if program.rebates is not None:
            weighted = optimum.moves if window.reach.weight is None else window.reach.weight @ optimum.moves
            base = quadratic - program.rebates @ (optimum.moves * weighted) / 2
        values, ceilings = base + weight * optimum.values, base + weight * optimum.ceilings
        doubt = program.quadratic.error * terms + program.error * effort
        scale = scale_of(values, running + effort, terms)
        doubt = doubt / scale + program.floor * optimum.doubt / (scale + LEAST_VALUE)
        if not finite.all() or not weight:
            if not np.isfinite(quadratic).all():
                raise beyond_floating_point()
            values, ceilings = (
                np.where(finite, values, optimum.values),
                np.where(finite & (weight == 0), values, np.where(weight > 0, ceilings, optimum.ceilings)),
            )
            doubt = np.where(finite, doubt, np.where(optimum.doubt < np.inf, program.error, np.inf))
        decision = Decision(values, doubt, None, ceilings, optimum.flags, optimum.ends)
        if request.inputs:
            assert self.problem.limits is not None
            inputs = window.run.gains[0].dot(x) + like(window.first_deviation(optimum.moves), x)
            decision.inputs = self.problem.limits.clip(self.problem.true_inputs(inputs, step), step)
        return decision, optimum.moves

    def _repair(self, program: _Program, batch: Batch, optimum: Optimum) -> None:
        """Where the program itself was too much for double precision, solve it in decimals if it is small."""
        doubtful = np.flatnonzero(
            ~(optimum.doubt <= TRUSTED / 10 * (np.abs(optimum.values) + squared_norm(optimum.moves)))
            | (optimum.doubt == np.inf)
        )
        solvers: list[DecimalForm] = (
            doubtful.size and self.terminal.decimal_solvers(program.window.reach) or []
        )
        for i in doubtful if solvers else ():
            answers = [solver.solve(batch[[i]]) for solver in solvers]
            best, doubt = (
                max(answers, key=lambda answer: answer.value),
                max(answer.doubt for answer in answers),
            )
            if doubt < optimum.doubt[i]:
                optimum[[i]] = Optimum.exact(
                    np.array([float(best.value)]),
                    rounded(best.move[:, None]),
                    rounded(best.end[:, None]),
                    np.array([doubt]),
                )

    def plan(self, x0: Array, steps: int, progress: Progress) -> Plan:
        discount = float(self.problem.discount)
        leg = steps if discount == 1 else max(1, int(math.log(_REPLANNED) / math.log(discount)))
        plan = self._leg(x0, 0, min(leg, steps))
        states, inputs = [plan.states], [plan.inputs]
        for first in range(leg, steps * np.isfinite(plan.start.values[0]), max(leg, 1)):
            progress.advance(leg)
            later = self._leg(states[-1][-1:].T, first, min(leg, steps - first))
            if not np.isfinite(later.start.values[0]):
                return later
            states.append(later.states[1:])
            inputs.append(later.inputs)
            plan.start.doubt = np.maximum(plan.start.doubt, later.start.doubt)
        return Plan(np.concatenate(states), np.concatenate(inputs), plan.start)

    def _leg(self, x0: Array, first: int, steps: int) -> Plan:
        problem, x = self.problem, self.problem.deviations(x0, first)
        *_, (_, start, program, moves) = self._widening(x, first, Request(Progress()))
        if not np.isfinite(start.values[0]):
            return Plan.none(start)
        window, period = program.window, problem.period
        states, deviations = (X[:, :, 0] for X in window.signals(x, moves))
        inputs = (window.run.gains @ states[:-1, :, None])[:, :, 0] + deviations
        index, length = np.arange(steps + 1), len(inputs)
        if program.cut:  # the steps that were cut out repeat one period of the steady motion
            splice = length - period if self.endless else (length + window.head - window.tail) // 2 - period
            resumed = index >= splice + min(program.cut, steps + 1)
            index = np.where(
                resumed,
                index - min(program.cut, steps),
                np.where(index < splice, index, splice + (index - splice) % period),
            ).astype(int)
        plan = Plan.of(problem, states[index], inputs[index[:-1]], start, first)
        assert problem.limits is not None
        lower, upper = (side[(first + np.arange(steps)) % len(side)] for side in problem.limits.input_box)
        plan.inputs = np.clip(plan.inputs, lower, upper)
        return plan


def _widened(width: int, more: int) -> int:
    """A power of two, so that windows are shared among states."""
    return max(2 * width, 1 << int(width + more).bit_length())
