"""Problems under limits as people state them, each with an answer by Clarabel that shares no code with the package.

A problem is drawn in tame units, in which Clarabel can be trusted. The package gets it in disguise: in other units,
with large numbers for "no limit", beside a loop of another size, or on a horizon too long to write out.
"""

import math
import warnings
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import linalg, sparse

import control_maxplus as cm

from . import plants

PLANTS = {
    "heater": plants.discrete([[0.97]], 0.08),
    "store": plants.discrete([[1]], 0.2),
    "cart": plants.CART,
    "3 integrators": plants.chain(3, 0.1),
    "pendulum": plants.pendulum(0.05),
    "cart and pole": plants.cart_pole(0.05),
    "pitch": plants.pitch(0.1),
    "3 masses": plants.springs(6, 0.3, 0.05, pushed=(0, 2)),
    "rod": plants.rod(4),
    "cart with a delay": plants.delayed(plants.CART, 2),
    "four tanks": plants.TANKS,
}
STABLE = ["heater", "rod", "four tanks"]
# For the stable plants, this many steps stand for the infinite horizon.
SETTLED = 1200
# Beyond this cost an unstable plant has got away, and Clarabel has no digits left.
MAX_COST = 1e8


@dataclass
class Tame:
    """A problem in tame units. The end is None, "matrix", "norm", "point" or "box"."""

    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    horizon: float
    discount: float
    x0: np.ndarray
    reference: np.ndarray
    drift: np.ndarray
    input_limits: np.ndarray
    state_limits: np.ndarray
    end: str | None

    @classmethod
    def draw(cls, rng):
        endless = rng.random() < 0.2
        plant = PLANTS[rng.choice(STABLE if endless else list(PLANTS))]
        n, m = plant.B.shape
        horizon = rng.choice([10**9, math.inf]) if endless else rng.choice([1, 5, 20, 60, 150, 400])
        discount = rng.choice([1, 1, 0.99, 0.9])
        Q = np.diag(rng.choice([1.0, 10.0], n) * (rng.random(n) < 0.7))
        Q[0, 0] = 1
        R = rng.choice([0, 0.01, 1, 1]) * np.eye(m)
        x0 = rng.normal(size=n) * rng.choice([0, 0.05, 1, 1])
        reference = np.eye(n)[0] * rng.choice([0, 0, 1, 3])
        drift = plant.B @ rng.normal(size=m) * rng.choice([0, 0, 0.1])
        size = rng.choice([0.3, 1, 5])
        sides = [(-size, size), (-size, size), (0, size), (-size, np.inf), (size / 10, size)]
        input_limits = np.outer(sides[rng.integers(len(sides))], np.ones(m))
        state_limits = np.outer([-np.inf, np.inf], np.ones(n))
        if rng.random() < 0.5:
            state = rng.integers(n)
            width = abs(x0[state]) + rng.uniform(0.05, 1)
            sides = [(-width, width), (0, np.inf), (-np.inf, width), (0, width)]
            state_limits[:, state] = sides[rng.integers(len(sides))]
            x0[state] = abs(x0[state])
        end = None if endless else rng.choice([None, "matrix", "matrix", "norm", "point", "box"])
        horizon = horizon if horizon == math.inf else int(horizon)
        return cls(
            plant.A, plant.B, Q, R, horizon, discount, x0, reference, drift, input_limits, state_limits, end
        )

    def answer(self):
        """Return the least cost and the inputs. The cost is inf if there are none, and NaN if Clarabel is in doubt."""
        steps = int(min(self.horizon, SETTLED))
        cost, inputs = self._solved(steps)
        if self.horizon > steps and self.discount == 1 and np.isfinite(cost):
            longer = self._solved(steps + 200)[0]
            rate = (longer - cost) / 200
            return (cost + rate * (self.horizon - steps) if abs(rate) > 1e-9 else cost), inputs
        if self.horizon > steps and np.isfinite(cost):
            return self._solved(2600)
        return cost, inputs

    def _solved(self, steps):
        """The unknowns are the states less the reference, the inputs, and the terms of the final 1-norm."""
        n, m = self.B.shape
        eye = sparse.eye_array
        weights = self.discount ** np.arange(steps + 1.0)
        blocks = [
            sparse.kron(sparse.diags_array(weights[:-1]), self.Q),
            5 * weights[-1] * (self.end == "matrix") * eye(n),
        ]
        blocks += [sparse.kron(sparse.diags_array(weights[:-1]), self.R), 0 * eye(n)]
        P = 2 * sparse.block_diag(blocks, "csr")
        unknowns = eye(P.shape[0], format="csr")
        states, final = unknowns[: (steps + 1) * n], unknowns[steps * n : (steps + 1) * n]
        inputs, terms = unknowns[(steps + 1) * n : -n], unknowns[-n:]
        q = 5 * weights[-1] * (self.end == "norm") * terms.sum(axis=0)

        moved = sparse.kron(eye(steps), self.A) @ states[:-n] + sparse.kron(eye(steps), self.B) @ inputs
        defect = self.A @ self.reference + self.drift - self.reference
        equalities = [(states[:n], self.x0 - self.reference), (states[n:] - moved, np.tile(defect, steps))]
        lower, upper = np.tile(self.state_limits - self.reference, steps)
        below = [(states[n:], upper), (-states[n:], -lower)]
        lower, upper = np.tile(self.input_limits, steps)
        below += [(inputs, upper), (-inputs, -lower)]
        if self.end == "norm":
            below += [(final - terms, np.zeros(n)), (-final - terms, np.zeros(n))]
        else:
            equalities.append((terms, np.zeros(n)))
        if self.end == "point":
            equalities.append((final, np.zeros(n)))
        if self.end == "box":
            below += [(final, np.full(n, 0.2)), (-final, np.full(n, 0.2))]

        A = sparse.vstack([rows for rows, _ in equalities + below], "csr")
        b = np.concatenate([bounds for _, bounds in equalities + below])
        count = sum(len(bounds) for _, bounds in equalities)
        cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(int(np.isfinite(b).sum()) - count)]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        matrices = (
            sparse.csc_matrix(sparse.triu(P)),
            q,
            sparse.csc_matrix(A[np.isfinite(b)]),
            b[np.isfinite(b)],
        )
        solution = clarabel.DefaultSolver(*matrices, cones, settings).solve()
        if str(solution.status) == "PrimalInfeasible":
            return np.inf, None
        if str(solution.status) != "Solved" or solution.obj_val > MAX_COST:
            return np.nan, None
        return solution.obj_val, (inputs @ np.array(solution.x)).reshape(steps, m)


@dataclass
class Disguised:
    """A tame problem as the package gets it: the states and the inputs times their units, and perhaps a second loop.

    The second loop is a heater that starts `neighbour` above its set point, with its valve shut. It adds a known cost.
    """

    tame: Tame
    state_units: np.ndarray
    input_units: np.ndarray
    no_limit: float
    neighbour: float

    @classmethod
    def draw(cls, rng):
        tame = Tame.draw(rng)
        n, m = tame.B.shape
        decades = rng.choice([0, 0, 2, 5])
        units = 10 ** rng.uniform(-decades, decades, n + m)
        neighbour = rng.choice([0, 0, 0, 1e-4, 1e6]) if tame.end in (None, "matrix") else 0
        return cls(tame, units[:n], units[n:], rng.choice([np.inf, 1e12, 1e20]), neighbour)

    def regulator(self):
        tame, x, u = self.tame, self.state_units, self.input_units
        matrices = [
            x[:, None] * tame.A / x,
            x[:, None] * tame.B / u,
            tame.Q / np.outer(x, x),
            tame.R / np.outer(u, u),
        ]
        vectors = {"reference": x * tame.reference, "drift": x * tame.drift}
        limits = {"input_limits": u * tame.input_limits, "state_limits": x * tame.state_limits}
        end = 5 * np.diag(x**-2.0)
        if self.neighbour:
            matrices = [linalg.block_diag(X, more) for X, more in zip(matrices, (0.5, 1, 1, 1), strict=True)]
            vectors = {name: np.append(X, 0) for name, X in vectors.items()}
            more = {"input_limits": [0, self.neighbour], "state_limits": [-np.inf, np.inf]}
            limits = {name: np.column_stack([X, more[name]]) for name, X in limits.items()}
            end = linalg.block_diag(end, 0)
        limits = {name: tuple(np.clip(X, -self.no_limit, self.no_limit)) for name, X in limits.items()}
        centre = x * tame.reference
        ends = {
            None: {},
            "matrix": {"terminal_cost": end},
            "norm": {
                "terminal_cost": 5 * cm.payoffs.OfOutput(np.diag(1 / x), cm.payoffs.Norm(1, tame.reference))
            },
            "point": {"target": cm.targets.Point(centre)},
            "box": {"target": cm.targets.Box(centre - 0.2 * x, centre + 0.2 * x)},
        }
        keywords = {"horizon": tame.horizon, "discount": tame.discount} | vectors | limits | ends[tame.end]
        return cm.maxplus_dlqr(*matrices, **keywords)

    def verdict(self):
        """Return "right", "warned", "refused" or "wrong". It is "undecided" if Clarabel has no answer."""
        cost, inputs = self.tame.answer()
        if np.isnan(cost):
            return "undecided"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cm.AccuracyWarning)
            warnings.simplefilter("ignore", UserWarning)
            try:
                verdict = self._compared(cost, inputs)
            except ValueError:
                return "refused"
        return "warned" if caught else verdict

    def _compared(self, cost, inputs):
        tame = self.tame
        n, m = tame.B.shape
        reg = self.regulator()
        x0 = np.append(self.state_units * tame.x0, [self.neighbour][: bool(self.neighbour)])
        try:
            value = reg.value(x0)
        except cm.UnboundedError:  # the steady motion has a cost, and the law must still be right
            if not (cost == np.inf and inputs is not None):
                raise
            value = None
        if inputs is None:
            # Clarabel also calls a problem infeasible if its only plans are huge. Then ours must be one of those.
            return "right" if value == np.inf else "undecided" if value > MAX_COST else "wrong"
        steps = int(min(tame.horizon, 60))
        decay = 0.25 * tame.discount
        total = cost + self.neighbour**2 * (1 - decay ** min(tame.horizon, 60)) / (1 - decay)
        if value is not None and not abs(value - total) <= 1e-6 * total + 1e-9:
            return "wrong"

        plan = reg.trajectory(x0, steps)
        x = np.array(plan.x)[:n].T / self.state_units
        u = np.array(plan.u)[:m, :-1].T / self.input_units
        near = 1e-8 * (1 + np.abs(x).max())
        follows_plant = np.abs(x[:-1] @ tame.A.T + u @ tame.B.T + tame.drift - x[1:]).max() <= near
        within = lambda values, limits: np.abs(values - np.clip(values, *limits)).max() <= near
        feasible = follows_plant and within(x[1:], tame.state_limits) and within(u, tame.input_limits)
        # An error in an input costs at least R times its square, and Clarabel's cost may be out by its gap.
        first = reg.policy(x0)[:m] / self.input_units
        errors = np.abs([first - inputs[0], u[0] - inputs[0]]).max()
        same_input = tame.R[0, 0] * errors**2 <= 1e-9 * (1 + min(cost, MAX_COST))
        return "right" if feasible and same_input else "wrong"
