"""A concave form on a convex region in decimal arithmetic: the last resort, one centre at a time."""

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from scipy.optimize import brentq

from .._numerics.linalg import EPS, RANK_TOLERANCE, TINY, Array, inverse_root, squared_norm
from .._numerics.precise import lift, lift_form, unit_roundoff
from .._optimize.active_set import DenseProgram, Solution
from .._problem.region import FEASIBLE, Region
from .forms import Form
from .interface import Batch, Reach
from .rows import FinalRows, finite_size
from .smooth import with_shift

# A row may be missed by these shares of its terms, in turn: by nothing, by the round-off of the state
# that was given, and by what counts as met. The first whose cost does not hang on that round-off is taken.
_SLACKS = (0.0, 4 * EPS, FEASIBLE)
_DETERMINED = 1e-9  # relative: a tenth of what is trusted


@dataclass(eq=False)
class Answer:
    value: Decimal
    error_estimate: float
    move: Array
    end: Array
    costate: Array  # p with L'p = move


def fits(form: Form, region: Region) -> bool:
    """One 2-norm or one ellipsoid can be brought in by its multiplier."""
    return len(form.cones) + len(region.balls) + len(form.region.balls) <= 1


class DecimalForm:
    """The unknowns are the move and the changes in the hypograph's variables. Both get a trace of curvature."""

    def __init__(self, form: Form, region: Region, reach: Reach) -> None:
        self.L, n = lift(reach.L), len(form.slope)
        constant, slope, squares = with_shift(form, reach.shift)
        self.constant, self.slope = lift(constant), lift(slope)
        self.squares = [
            (
                lift(s.outputs(np.eye(n))),
                lift(s.factor) * lift_form(s.P if s.P.ndim else s.P * np.eye(len(s.centre))),
                lift(s.centre),
            )
            for s in squares
        ]
        self.graph, self.rows = form.hypograph, FinalRows.of(form, region)
        self.trace = Decimal(unit_roundoff(self.L) ** 0.5)
        self.W = lift(np.eye(self.L.shape[1]))
        for C, P, _ in self.squares:
            self.W = self.W - (C @ self.L).T @ P @ (C @ self.L)
        self.round = None  # C, centre and radius; a 2-norm has no radius
        for C, centre, radius in [(*cone, None) for cone in form.cones] + [
            (b.C, b.centre, b.radius) for b in self.rows.balls
        ]:
            self.round = lift(C), lift(centre), None if radius is None else lift(radius)
        self._lay_out()
        self.program = self._program(Decimal(0))

    def _lay_out(self) -> None:
        """The rows, as A [v; t] <= limits - levels. Those on the final state are `normals` @ y."""
        graph, rows, rank = self.graph, self.rows, self.L.shape[1]
        lower, upper = rows.lower, rows.upper
        moved = lift(rows.A) @ self.L
        above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
        self.index, self.signs = (
            np.concatenate([above, below]),
            np.repeat([1, -1], [len(above), len(below)]).astype(object),
        )
        self.limits, self.bound_sizes = (
            lift(np.concatenate([upper[above], -lower[below]])),
            finite_size(lower, upper),
        )
        self.A = moved[self.index] * self.signs[:, None] + Decimal(0)
        self.unit, self.bends = lift(np.zeros(0)), lift(np.zeros(0))
        if graph is not None:
            own = -lift(graph.A) @ self.L + Decimal(0)
            # An input that is next to free has a huge reach. In such units the trace of curvature would cancel every digit.
            steepest = np.abs(own).max(initial=Decimal(0))
            self.unit = np.full(len(graph.parent), min(max(steepest, Decimal(TINY)), Decimal(1)))
            self.bends = lift(graph.curvature) * self.unit**2
            self.A = np.block(
                [
                    [own, lift(graph.T.toarray()) * self.unit],
                    [self.A, lift(np.zeros((len(self.A), len(self.unit))))],
                ]
            )
        self.rank = rank

    def _hessian(self, mu: Decimal) -> Array:
        H = np.diag(np.concatenate([np.zeros(self.rank, object), self.bends])) + Decimal(0)
        H[: self.rank, : self.rank] = self.W
        if self.round is not None and mu:
            CL = self.round[0] @ self.L
            H[: self.rank, : self.rank] += mu * (CL.T @ CL)
        return H

    def _program(self, mu: Decimal) -> DenseProgram:
        H = self._hessian(mu)
        return DenseProgram(H + self.trace * lift(np.eye(len(H))), self.A)

    def _smooth(self, y: Array) -> tuple[Decimal, Array]:
        value, gradient = self.constant + self.slope.dot(y), self.slope
        for C, P, centre in self.squares:
            miss = C.dot(y) - centre
            pull = P.dot(miss)
            value, gradient = value + miss.dot(pull) / 2, gradient + pull.dot(C)
        return value, gradient

    def solve(self, batch: Batch) -> Answer:
        """For a batch of one centre."""
        c = lift(batch.centres[:, 0])
        if self.program.root is None:
            plain = not len(self.A) and self.round is None
            return self._infinite(c, "inf", 0.0 if plain and self._is_convex_somewhere() else math.inf)
        best = None
        for slack in _SLACKS:
            answer = self._with_slack(c, batch, slack)
            if answer.value.is_finite() and answer.error_estimate <= _DETERMINED * float(
                abs(answer.value) + squared_norm(answer.move)
            ):
                return answer
            if best is None or not best.value.is_finite():
                best = answer
            if not len(self.index) and (self.round is None or answer.value.is_finite()):
                break
        assert best is not None
        return best

    def _is_convex_somewhere(self) -> bool:
        size = np.abs(self.W).max() + 1
        return inverse_root(self.W + self.trace * size * lift(np.eye(self.rank))) is None

    def _infinite(self, c: Array, value: str, error_estimate: float) -> Answer:
        return Answer(Decimal(value), error_estimate, lift(np.zeros(self.rank)), c, 0 * c)

    def _with_slack(self, c: Array, batch: Batch, slack: float) -> Answer:
        rows, graph = self.rows, self.graph
        levels, sizes = lift(rows.A).dot(c), np.abs(rows.A) @ batch.sizes[:, 0]
        levels = levels + lift(rows.margins * (sizes + self.bound_sizes[: len(sizes)]))
        sizes = lift((sizes + self.bound_sizes)[self.index])
        b, t = self.limits - self.signs * levels[self.index] + Decimal(slack) * sizes, lift(np.zeros(0))
        g = self._smooth(c)[1].dot(self.L) + Decimal(0)
        if graph is not None:
            t, clearance = (X[:, 0] for X in graph.solution((lift(graph.A).dot(c) + lift(graph.b))[:, None]))
            b, sizes = np.concatenate([clearance, b]), np.concatenate([0 * clearance, sizes])
            g = np.concatenate([g, self.unit * (lift(graph.weights) - lift(graph.curvature) * t)])
        room = (
            Decimal(0)
            if self.round is None
            else Decimal(slack * float(np.linalg.norm(np.abs(self.round[0]).astype(float) @ batch.sizes)))
        )
        mu, found = self._multiplier(c, g, b, room)
        if found is None:
            return self._infinite(c, "-inf", math.inf)
        if not found.feasible:
            total = np.abs(found.multipliers).dot(np.abs(self.A)).max(initial=0) if len(self.A) else 0
            left = np.abs(found.multipliers.dot(self.A)).max(initial=0) if len(self.A) else 0
            return self._infinite(
                c, "-inf", 0.0 if mu or left <= Decimal(RANK_TOLERANCE) * total else math.inf
            )
        return self._answer(c, t, mu, found, self._pulled(c, g, mu), b, sizes)

    def _pulled(self, c: Array, g: Array, mu: Decimal) -> Array:
        if self.round is None:
            return g
        C, centre, _ = self.round
        return np.concatenate([g[: self.rank] - mu * (C.dot(c) - centre).dot(C).dot(self.L), g[self.rank :]])

    def _multiplier(self, c: Array, g: Array, b: Array, room: Decimal) -> tuple[Decimal, Solution | None]:
        """mu for the term -mu |C y - centre|^2 / 2 that stands for the 2-norm or the ellipsoid, and the solution."""
        found = self.program.solve(g, b)
        if self.round is None or found is None or not found.feasible:
            return Decimal(0), found
        C, centre, radius = self.round
        distance = lambda z: np.sqrt(
            squared_norm(C.dot(c + self.L.dot(z[: self.rank])) - centre) + Decimal(0)
        )
        if radius is not None and distance(found.z) <= radius + room:
            return Decimal(0), found
        solutions: dict[float, Solution | None] = {}

        def excess(power: float) -> float:
            mu = Decimal(10) ** Decimal(power)
            program = self._program(mu)
            solutions[power] = solution = (
                None if program.root is None else program.solve(self._pulled(c, g, mu), b)
            )
            if solution is None or not solution.feasible:
                return -TINY
            ratio = (
                distance(solution.z) / (radius + room)
                if radius is not None
                else 1 / (mu * distance(solution.z))
            )
            return float(np.clip(float(ratio.ln()), -1e3, 1e3))

        reach = float(np.abs(C @ self.L).max(initial=Decimal("1e-150")).log10())
        span = -math.log10(unit_roundoff(self.L))
        low, high = -2 * reach - span, -2 * reach + 0.85 * span
        if excess(high) > 0:  # the ellipsoid is out of reach; or the optimum is at the tip of the cone
            solution = solutions[high]
            assert solution is not None
            solution.feasible = radius is None
            return Decimal(10) ** Decimal(high), solution
        power = low if excess(low) <= 0 else brentq(excess, low, high, xtol=1e-15, maxiter=300)
        excess(power)
        return Decimal(10) ** Decimal(power), solutions[power]

    def _answer(
        self, c: Array, t: Array, mu: Decimal, found: Solution, g: Array, b: Array, sizes: Array
    ) -> Answer:
        z, multipliers, graph = found.z, found.multipliers, self.graph
        move = z[: self.rank]
        end = c + self.L.dot(move)
        value, costate = self._smooth(end)
        value -= (squared_norm(move) + Decimal(0)) / 2
        first = 0 if graph is None else len(graph.b)
        slip = Decimal(0)
        if graph is not None:
            solved, t = (
                t + self.unit * z[self.rank :],
                graph.solution((lift(graph.A).dot(end) + lift(graph.b))[:, None])[0][:, 0],
            )
            slip = np.abs(lift(graph.weights) - lift(graph.curvature) * t).dot(np.abs(t - solved))
            value += lift(graph.weights).dot(t) - lift(graph.curvature).dot(t * t) / 2
            costate = costate + multipliers[:first].dot(lift(graph.A))
        costate = costate - (multipliers[first:] * self.signs).dot(lift(self.rows.A)[self.index])

        residual = self._hessian(mu).dot(z) - g + multipliers.dot(self.A) + Decimal(0)
        error_estimate = np.abs(multipliers).dot(
            np.abs(self.A.dot(z) - b) + Decimal(4 * EPS) * sizes
        ) + np.abs(residual).dot(np.abs(z))
        held = self.trace * (squared_norm(move) + Decimal(0))
        if self.round is not None:
            C, centre, radius = self.round
            miss = C.dot(end) - centre
            distance, costate = np.sqrt(squared_norm(miss)), costate - mu * miss.dot(C)
            value -= distance if radius is None else 0
            error_estimate += (
                distance * abs(1 - mu * distance)
                if radius is None
                else mu * distance * max(radius - distance, 0)
            )
        if held * self.trace.sqrt() > 1 + abs(self._smooth(c)[0]) and 4 * held > abs(value):
            return self._infinite(c, "inf", 0.0)  # nothing but the trace of curvature has stopped it
        return Answer(value, float(error_estimate + held + slip), move, end, costate)
