"""The two candidates for the QP solver, on the nearest point of a random polytope."""

import daqp
import numpy as np
from scipy.optimize import nnls
from timing import best, duration, header, row


def by_daqp(A, b):
    return daqp.solve(np.eye(A.shape[1]), np.zeros(A.shape[1]), A, b, primal_tol=1e-12)[0]


def by_nnls(A, b):
    """Lawson and Hanson's reduction of a least-distance problem."""
    E, f = -np.vstack([A.T, b]), np.eye(A.shape[1] + 1)[-1]
    residual = E @ nnls(E, f, maxiter=100 * len(b))[0] - f
    return -residual[:-1] / residual[-1]


def report():
    header("unknowns", "faces", "DAQP", "its violation", "nnls", "its violation")
    rng = np.random.default_rng(0)
    for n in (12, 50, 200):
        A = rng.normal(size=(2 * n, n))
        b, cells = A @ rng.normal(size=n) + rng.uniform(0, 1, 2 * n), []
        for solver in (by_daqp, by_nnls):
            cells += [
                duration(best(lambda s=solver, A=A, b=b: s(A, b), 0.2)),
                f"{(A @ solver(A, b) - b).max():.0e}",
            ]
        row(n, 2 * n, *cells)
