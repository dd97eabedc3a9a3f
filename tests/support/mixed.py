"""Problems that mix every keyword at random, each with its answer as one convex program."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from scipy.optimize import LinearConstraint

import control_maxplus as cm
from control_maxplus.payoffs import Minimum, Norm, Quadratic
from control_maxplus.targets import Ball, Box, Ellipsoid, Point

from .direct import direct


def _terminals(c, final):
    """Each terminal cost, with the convex costs of which it is the least."""
    return [
        (None, [None]),
        (3, [lambda y: 3 * cp.sum_squares(y - final)]),
        (Quadratic(8, c), [lambda y: 4 * cp.sum_squares(y - c)]),
        (5 * Norm(1, c), [lambda y: 5 * cp.norm(y - c, 1)]),
        (5 * Norm(2, c) + Norm(np.inf), [lambda y: 5 * cp.norm(y - c) + cp.norm(y, "inf")]),
        (
            Minimum(Quadratic(8, c), 4 * Norm(2, -c)),
            [lambda y: 4 * cp.sum_squares(y - c), lambda y: 4 * cp.norm(y + c)],
        ),
        (
            lambda x: 20 * max(abs(x[0] - 1) - 0.2, 0) ** 2,
            [lambda y: 20 * cp.square(cp.pos(cp.abs(y[0] - 1) - 0.2))],
        ),
    ]


def _targets(c):
    P = np.diag(np.arange(len(c)) + 0.0) + np.outer(c, c)
    return [
        *[(None, [lambda y: []])] * 3,
        (Point(c), [lambda y: [y == c]]),
        (
            [Box(c - 0.3, c + 0.3), Ball(-c, 0.5)],
            [lambda y: [cp.abs(y - c) <= 0.3], lambda y: [cp.norm(y + c) <= 0.5]],
        ),
        (Ellipsoid(P, c, 0.2), [lambda y: [cp.quad_form(y - c, P) <= 0.2]]),
    ]


@dataclass
class Mixed:
    """`data` holds A, B, Q, R, N, r, v and drift as functions of the step, with any integrator among the states."""

    args: list
    keywords: dict
    data: dict
    x: np.ndarray
    rules: list = field(default_factory=list)

    @classmethod
    def draw(cls, rng, limits, horizon=None):
        n, m, horizon = (
            int(rng.integers(1, 4)),
            int(rng.integers(1, 3)),
            horizon or int(rng.choice([4, 9, 25])),
        )
        extra = int(rng.random() < 0.25)
        base = np.eye(n) * 0.8 + 0.25 * rng.normal(size=(n, n))

        def datum(make, chance=0.3):
            """What to pass, and the same as a function of the step."""
            kind = rng.choice(["list", "function", "periodic"]) if rng.random() < chance else "constant"
            values = [make() for _ in range({"constant": 1, "periodic": 3}.get(kind, horizon + 1))]
            at = lambda k: values[k % len(values)]
            return values[0] if kind == "constant" else cm.Varying(
                at if kind == "function" else values, kind == "periodic"
            ), at

        weight = lambda size: (lambda root: root @ root.T + 0.3 * np.eye(size))(
            rng.normal(size=(size, size)) / 2
        )
        A, B = datum(lambda: base + 0.1 * rng.normal(size=(n, n))), datum(lambda: rng.normal(size=(n, m)))
        Q, R, N = (
            datum(lambda: weight(n + extra)),
            datum(lambda: weight(m)),
            datum(lambda: rng.uniform(-0.08, 0.08, (n + extra, m))),
        )
        keywords, vectors = {"horizon": horizon, "N": N[0], "discount": rng.choice([1, 1, 0.9])}, {}
        for name, size in (("reference", n), ("input_reference", m), ("drift", n)):
            given, vectors[name] = datum(lambda size=size: 0.3 * rng.normal(size=size), 0.5)
            keywords[name], vectors[name] = (
                (given, vectors[name]) if rng.random() < 0.6 else (None, lambda k, size=size: np.zeros(size))
            )
        C = np.eye(n)[:extra]
        keywords["integral_action"] = C if extra else None
        data = {
            "A": lambda k: np.block([[A[1](k), np.zeros((n, extra))], [C, np.eye(extra)]]),
            "B": lambda k: np.vstack([B[1](k), np.zeros((extra, m))]),
            "Q": Q[1],
            "R": R[1],
            "N": N[1],
            "r": lambda k: np.r_[vectors["reference"](k), np.zeros(extra)],
            "v": vectors["input_reference"],
            "drift": lambda k: np.r_[vectors["drift"](k), -C @ vectors["reference"](k)],
        }
        case = cls([A[0], B[0], Q[0], R[0]], keywords, data, rng.normal(size=n + extra))
        c = 0.5 * rng.normal(size=n + extra)
        terminals, targets = _terminals(c, data["r"](horizon)), _targets(c)
        keywords["terminal_cost"], case.ends = terminals[rng.integers(len(terminals))]
        keywords["target"], case.regions = targets[rng.integers(len(targets))]
        if limits:
            case._limit(rng, n, m, extra, horizon)
        return case

    def _limit(self, rng, n, m, extra, horizon):
        size, row, gate = rng.uniform(0.5, 2), rng.normal(size=n + m), int(rng.integers(1, horizon + 1))
        self.keywords["input_limits"] = -size, size
        self.rules.append(lambda X, U: [cp.abs(U) <= size])
        if rng.random() < 0.4:
            self.keywords["state_limits"] = -2, 1.5
            self.rules.append(lambda X, U: [X[:n, 1:] >= -2, X[:n, 1:] <= 1.5])
        if rng.random() < 0.3:
            self.keywords["constraints"] = LinearConstraint([row], -np.inf, 1.5)
            self.rules.append(lambda X, U: [row[:n] @ X[:n, :-1] + row[n:] @ U <= 1.5])
        elif rng.random() < 0.3:
            waypoint = LinearConstraint(np.eye(1, n + m), 0.2, 0.4)
            self.keywords["constraints"] = cm.Varying(lambda k: [waypoint] if k == gate else [])
            self.rules.append(lambda X, U: [cp.abs(X[0, gate] - 0.3) <= 0.1])

    def regulator(self, **more):
        return cm.maxplus_dlqr(*self.args, **self.keywords | more)

    def answer(self):
        """The least cost, with its states and inputs."""
        data, keywords = dict(self.data), self.keywords
        matrices = [data.pop(name) for name in "ABQR"]
        answers = []
        for end in self.ends:
            for region in self.regions:
                rules = lambda X, U, region=region: [
                    *region(X[:, -1]),
                    *(one for rule in self.rules for one in rule(X, U)),
                ]
                answers.append(
                    direct(
                        *matrices,
                        keywords["horizon"],
                        self.x,
                        end,
                        rules,
                        discount=keywords["discount"],
                        **data,
                    )
                )
        return min(answers, key=lambda answer: np.nan_to_num(answer[0], nan=-np.inf))
