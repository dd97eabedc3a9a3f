"""Published test functions for global optimisation, each with its box and its known minimisers.

They go by the names under which the literature knows them. A number after a comma is the dimension.
"""

from dataclasses import dataclass

import numpy as np
from numpy import cos, e, exp, pi, sin, sqrt
from scipy import optimize

import control_maxplus as cm


@dataclass
class Published:
    """As a terminal cost: x+ = x + u takes one step, at a small price, and must end in the box."""

    formula: object
    lower: object
    upper: object
    minimisers: object

    def __post_init__(self):
        self.minimisers = np.atleast_2d(np.array(self.minimisers, float))
        self.lower, self.upper = np.broadcast_arrays(self.lower, self.upper, self.minimisers[0])[:2]
        self.price = 1e-3 / (self.upper - self.lower) ** 2
        self.start = self.lower + (self.upper - self.lower) * np.resize([0.31, 0.77, 0.58], len(self.price))

    def cost(self, y):
        return self.formula(*y)

    def total(self, y):
        return self.cost(y) + self.price @ (y - self.start) ** 2

    def regulator(self, wrap=lambda f: f):
        eye, box = np.eye(len(self.price)), cm.targets.Box(self.lower, self.upper)
        return cm.maxplus_dlqr(
            eye, eye, 0, np.diag(self.price), horizon=1, terminal_cost=wrap(self.cost), target=box
        )

    def truth(self):
        """The price is so small that the optimum lies beside one of the known minimisers."""
        bounds, least = optimize.Bounds(self.lower, self.upper), np.inf
        for y in self.minimisers:
            inward = np.where(y > (self.lower + self.upper) / 2, -1e-4, 1e-4)
            options = {
                "xatol": 1e-12,
                "fatol": 1e-14,
                "initial_simplex": y + inward * np.eye(len(y) + 1, len(y), -1),
            }
            least = min(
                least,
                optimize.minimize(
                    self.total, y, method="Nelder-Mead", bounds=bounds, options=options | {"maxfev": 5000}
                ).fun,
            )
        return least


def _mirrored(a, b):
    return [[a, b], [a, -b], [-a, b], [-a, -b]]


def _ackley(*x):
    return (
        20
        + e
        - 20 * exp(-0.2 * sqrt(sum(t * t for t in x) / len(x)))
        - exp(sum(cos(2 * pi * t) for t in x) / len(x))
    )


def _goldstein_price(a, b):
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))


def _hartmann(*x):
    rates = [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]
    sites = [
        [0.3689, 0.117, 0.2673],
        [0.4699, 0.4387, 0.747],
        [0.1091, 0.8732, 0.5547],
        [0.03815, 0.5743, 0.8828],
    ]
    wells = (
        exp(-sum(r * (t - s) ** 2 for r, t, s in zip(rate, x, site, strict=True)))
        for rate, site in zip(rates, sites, strict=True)
    )
    return -sum(depth * well for depth, well in zip([1, 1.2, 3, 3.2], wells, strict=True))


def _shekel(*x):
    sites = [(0.1, [4] * 4), (0.2, [1] * 4), (0.2, [8] * 4), (0.4, [6] * 4), (0.4, [3, 7, 3, 7])]
    return -sum(1 / (c + sum((t - s) ** 2 for t, s in zip(x, site, strict=True))) for c, site in sites)


def _trefethen(a, b):
    waves = exp(sin(50 * a)) + sin(60 * exp(b)) + sin(70 * sin(a)) + sin(sin(80 * b))
    return waves - sin(10 * (a + b)) + (a * a + b * b) / 4


def _colville(a, b, c, d):
    valleys = 100 * (a * a - b) ** 2 + (a - 1) ** 2 + (c - 1) ** 2 + 90 * (c * c - d) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


_comb = lambda t: sum(j * cos((j + 1) * t + j) for j in range(1, 6))
_HIGH, _LOW = -0.8003 + 2 * pi * np.arange(-1, 2), -1.4251 + 2 * pi * np.arange(-1, 2)
_TABLE = {
    "Ackley": (_ackley, -35, 35, [0, 0]),
    "Ackley, 3": (_ackley, -35, 35, [0, 0, 0]),
    "Adjiman": (lambda a, b: cos(a) * sin(b) - a / (b * b + 1), -1, [2, 1], [2, 0.10578]),
    "Alpine 2": (lambda a, b: -sqrt(a) * sin(a) * sqrt(b) * sin(b), 0, 10, [7.917053, 7.917053]),
    "Bartels-Conn": (lambda a, b: abs(a * a + b * b + a * b) + abs(sin(a)) + abs(cos(b)), -500, 500, [0, 0]),
    "Beale": (lambda a, b: sum((c - a + a * b**k) ** 2 for k, c in ((1, 1.5), (2, 2.25), (3, 2.625))), -4.5, 4.5, [3, 0.5]),
    "Bird": (
        lambda a, b: sin(a) * exp((1 - cos(b)) ** 2) + cos(b) * exp((1 - sin(a)) ** 2) + (a - b) ** 2,
        -2 * pi, 2 * pi, [[4.70104, 3.15294], [-1.58214, -3.13024]],
    ),
    "Bohachevsky": (lambda a, b: a * a + 2 * b * b - 0.3 * cos(3 * pi * a) - 0.4 * cos(4 * pi * b) + 0.7, -100, 100, [0, 0]),
    "Branin": (
        lambda a, b: (b - 5.1 * a * a / (4 * pi**2) + 5 * a / pi - 6) ** 2 + 10 * (1 - 1 / (8 * pi)) * cos(a) + 10,
        [-5, 0], [10, 15], [[-pi, 12.275], [pi, 2.275], [3 * pi, 2.475]],
    ),
    "Bukin 6": (lambda a, b: 100 * sqrt(abs(b - 0.01 * a * a)) + 0.01 * abs(a + 10), [-15, -3], [-5, 3], [-10, 1]),
    "Camel, six humps": (
        lambda a, b: (4 - 2.1 * a * a + a**4 / 3) * a * a + a * b + (4 * b * b - 4) * b * b,
        -5, 5, [[0.0898, -0.7126], [-0.0898, 0.7126]],
    ),
    "Camel, three humps": (lambda a, b: 2 * a * a - 1.05 * a**4 + a**6 / 6 + a * b + b * b, -5, 5, [0, 0]),
    "Colville": (_colville, -10, 10, [1, 1, 1, 1]),
    "Cross in tray": (
        lambda a, b: -1e-4 * (abs(sin(a) * sin(b) * exp(abs(100 - sqrt(a * a + b * b) / pi))) + 1) ** 0.1,
        -10, 10, _mirrored(1.34941, 1.34941),
    ),
    "Drop wave": (lambda a, b: -(1 + cos(12 * sqrt(a * a + b * b))) / (0.5 * (a * a + b * b) + 2), -5.12, 5.12, [0, 0]),
    "Easom": (lambda a, b: -cos(a) * cos(b) * exp(-((a - pi) ** 2) - (b - pi) ** 2), -100, 100, [pi, pi]),
    "Egg holder": (
        lambda a, b: -(b + 47) * sin(sqrt(abs(b + a / 2 + 47))) - a * sin(sqrt(abs(a - b - 47))), -512, 512, [512, 404.2319],
    ),
    "Goldstein-Price": (_goldstein_price, -2, 2, [0, -1]),
    "Gramacy-Lee": (lambda a: sin(10 * pi * a) / (2 * a) + (a - 1) ** 4, 0.5, 2.5, [0.548563]),
    "Griewank": (lambda a, b: (a * a + b * b) / 4000 - cos(a) * cos(b / sqrt(2)) + 1, -100, 100, [0, 0]),
    "Hartmann 3": (_hartmann, 0, 1, [0.114614, 0.555649, 0.852547]),
    "Himmelblau": (
        lambda a, b: (a * a + b - 11) ** 2 + (a + b * b - 7) ** 2,
        -5, 5, [[3, 2], [-2.805118, 3.131312], [-3.77931, -3.283186], [3.584428, -1.848126]],
    ),
    "Holder table": (lambda a, b: -abs(sin(a) * cos(b) * exp(abs(1 - sqrt(a * a + b * b) / pi))), -10, 10, _mirrored(8.05502, 9.66459)),
    "Hosaki": (lambda a, b: (1 - 8 * a + 7 * a * a - 7 * a**3 / 3 + a**4 / 4) * b * b * exp(-b), 0, [5, 6], [4, 2]),
    "Levy 13": (
        lambda a, b: sin(3 * pi * a) ** 2 + (a - 1) ** 2 * (1 + sin(3 * pi * b) ** 2) + (b - 1) ** 2 * (1 + sin(2 * pi * b) ** 2),
        -10, 10, [1, 1],
    ),
    "McCormick": (lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [-1.5, -3], [4, 3], [-0.54719, -1.54719]),
    "Michalewicz": (lambda a, b: -sin(a) * sin(a * a / pi) ** 20 - sin(b) * sin(2 * b * b / pi) ** 20, 0, pi, [2.2029, 1.5708]),
    "Price 1": (lambda a, b: (abs(a) - 5) ** 2 + (abs(b) - 5) ** 2, -500, 500, _mirrored(5, 5)),
    "Rastrigin, 3": (lambda *x: sum(10 + t * t - 10 * cos(2 * pi * t) for t in x), -5.12, 5.12, [0, 0, 0]),
    "Rosenbrock, 3": (lambda a, b, c: 100 * ((b - a * a) ** 2 + (c - b * b) ** 2) + (a - 1) ** 2 + (b - 1) ** 2, -30, 30, [1, 1, 1]),
    "Schaffer 2": (lambda a, b: 0.5 + (sin(a * a - b * b) ** 2 - 0.5) / (1 + 0.001 * (a * a + b * b)) ** 2, -100, 100, [0, 0]),
    "Schwefel 26": (lambda a, b: -a * sin(sqrt(abs(a))) - b * sin(sqrt(abs(b))), -500, 500, [420.9687, 420.9687]),
    "Shekel 5": (_shekel, 0, 10, [4, 4, 4, 4]),
    "Shubert": (lambda a, b: _comb(a) * _comb(b), -10, 10, [pair for a in _HIGH for b in _LOW for pair in ([a, b], [b, a])]),
    "Styblinski-Tang, 4": (lambda *x: sum(t**4 - 16 * t * t + 5 * t for t in x) / 2, -5, 5, [-2.903534] * 4),
    "Trefethen": (_trefethen, -10, 10, [-0.0244031, 0.2106124]),
}  # fmt: skip
PUBLISHED = {name: Published(*entry) for name, entry in _TABLE.items()}
