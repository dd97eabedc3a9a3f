"""Answers by routes that share no code with the package: recursion, dense algebra and brute force."""

import itertools
from dataclasses import dataclass

import control as ct
import numpy as np
from scipy import ndimage, optimize

import control_maxplus as cm

from .plants import nudged

# The paper's examples, as (sys, Phi, gamma).
FIRST = (
    (np.array([[-0.1, 0], [-0.2, -0.1]]), np.array([[0.1], [0.03]])),
    np.array([[1, 0.2], [0.2, 2]]),
    10**0.5,
)
SECOND = (np.array([[-0.2, 0.1], [-0.15, 0]]), np.eye(2)), np.diag([0.6, 0.2]), 8**0.5
THIRD = (
    (np.array([[-0.12, 0], [0.1, 0.15]]), np.array([[-0.2], [0.1]])),
    np.array([[3, -1.4], [-1.4, 2.4]]),
    2,
)
KAPPA = 2.565928240474


def third_payoff(x):
    return 3 * np.abs(x[1] + 1) * np.abs(np.sin(x[0] - 1))


def cart(**labels):
    labels = labels or {"states": ["p", "v"], "outputs": ["p", "v"], "inputs": "force"}
    return nudged(ct.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], np.eye(2), 0, 0.1, **labels))


def two_bays(x):
    return 200 * np.minimum((x[0] - 1) ** 2, (x[0] + 2) ** 2) + 50 * x[1] ** 2


def cost_recursion(A, B, Q, R, S, steps, N=0):
    """The textbook Riccati recursion for costs: S and the gain of the first step."""
    A, B, Q, R, S = (np.atleast_2d(np.array(X, float)) for X in (A, B, Q, R, S))
    K = None
    for _ in range(steps):
        coupling = B.T @ S @ A + np.transpose(N)
        K = np.linalg.pinv(R + B.T @ S @ B) @ coupling
        S = Q + A.T @ S @ A - coupling.T @ K
        S = (S + S.T) / 2
    return S, K


@dataclass
class Case:
    """A worst-case problem on a finite horizon, without its payoff."""

    A: np.ndarray
    B: np.ndarray
    Phi: np.ndarray
    gamma: float
    horizon: int

    @classmethod
    def draw(cls, rng, n, m=None, horizon=5, reach=1.0):
        """A stable plant on which a unit of effort moves the final state by about `reach`."""
        A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m or n))
        A *= 0.85 / np.abs(np.linalg.eigvals(A)).max()
        powers = [np.linalg.matrix_power(A, k) @ B for k in range(max(horizon, 1))]
        gamma = np.linalg.norm(np.hstack(powers), 2) / reach
        gain = sum(np.linalg.norm(power, 2) for power in powers)
        return cls(A, B, (0.5 * gamma / gain) ** 2 * np.eye(n), gamma, horizon)

    def solve(self, payoff=None, **keywords):
        keywords = {"horizon": self.horizon} | keywords
        return cm.maxplus_regulator((self.A, self.B), self.Phi, self.gamma, payoff, **keywords)

    def search(self, payoff, **keywords):
        """The same, with the payoff known by its values alone."""
        return self.solve(cm.payoffs.Opaque(payoff), **keywords)

    def in_coordinates(self, T):
        """The same problem for the state T x."""
        back = np.linalg.inv(T)
        Phi = back.T @ self.Phi @ back
        return Case(T @ self.A @ back, T @ self.B, (Phi + Phi.T) / 2, self.gamma, self.horizon)

    def stacked(self, x):
        """With all the inputs in one vector w: the running payoff c + g'w - w'Ww / 2, and x_K = end + E w."""
        n, m = self.B.shape
        size = m * self.horizon
        end, E = np.array(x, float), np.zeros((n, size))
        c, g, W = 0.0, np.zeros(size), self.gamma**2 * np.eye(size)
        for k in range(self.horizon):
            c, g, W = c + end @ self.Phi @ end / 2, g + E.T @ self.Phi @ end, W - E.T @ self.Phi @ E
            end, E = self.A @ end, self.A @ E
            E[:, k * m : (k + 1) * m] = self.B
        return c, g, W, end, E

    def reduced(self, x):
        """base, centre and L, such that the value is base + max payoff(centre + L v) - |v|^2 / 2."""
        c, g, W, end, E = self.stacked(x)
        free = np.linalg.solve(W, g)
        U, sigma, _ = np.linalg.svd(E @ np.linalg.inv(np.linalg.cholesky(W)).T, full_matrices=False)
        return c + g @ free / 2, end + E @ free, (U * sigma)[:, sigma > 1e-12 * sigma[0]]

    def replay(self, x, inputs, payoff=None):
        """The total payoff of the inputs (m, horizon), and the final state."""
        x, total = np.array(x, float), 0.0
        for w in np.reshape(inputs, (self.B.shape[1], -1)).T[: self.horizon]:
            total += (x @ self.Phi @ x - self.gamma**2 * w @ w) / 2
            x = self.A @ x + self.B @ w
        return total + (payoff(x) if payoff else 0), x

    def exhaustive(self, payoff, x, radius=12.0):
        base, centre, L = self.reduced(x)
        return base + grid_search(
            lambda v: payoff(centre[:, None] + L @ v) - (v**2).sum(axis=0) / 2, L.shape[1], radius
        )

    def constrained(self, x, payoff=None, inequalities=None, equalities=None):
        """The value of a smooth concave problem by SLSQP. Constraints are functions of x_K, at or above zero."""
        base, centre, L = self.reduced(x)
        constraints = [
            {"type": kind, "fun": lambda v, f=f: f(centre + L @ v)}
            for kind, f in (("ineq", inequalities), ("eq", equalities))
            if f
        ]
        found = optimize.minimize(
            lambda v: v @ v / 2 - (payoff(centre + L @ v) if payoff else 0),
            np.zeros(L.shape[1]),
            method="SLSQP",
            jac="3-point",
            constraints=constraints,
            options={"ftol": 1e-13, "maxiter": 500},
        )
        return base - found.fun


def grid_search(f, d, radius):
    """The maximum in up to three dimensions: a full grid, then ever finer ones around its best peaks.

    Every value is attained, so this is a lower bound that a correct search must meet.
    """
    axis = np.linspace(-radius, radius, {1: 40_001, 2: 601, 3: 91}[d])
    points = np.array(np.meshgrid(*[axis] * d)).reshape(d, -1)
    heights = f(points).reshape([len(axis)] * d)
    peaks = np.flatnonzero((heights == ndimage.maximum_filter(heights, 3)) & np.isfinite(heights))
    local = np.array(list(itertools.product(np.linspace(-1, 1, {1: 21, 2: 21, 3: 9}[d]), repeat=d))).T
    best, rng = -np.inf, np.random.default_rng(0)
    for index in peaks[np.argsort(-heights.flat[peaks])[:6]]:
        v, height = points[:, [index]], heights.flat[index]
        for width in 3 * (axis[1] - axis[0]) * 0.7 ** np.arange(60):
            trial = v + width * np.linalg.qr(rng.normal(size=(d, d)))[0] @ local
            values = f(trial)
            if values.max() > height:
                v, height = trial[:, [values.argmax()]], values.max()
        best = max(best, height)
    return best
