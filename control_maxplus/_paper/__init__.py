"""The paper's own objects: spaces, kernels, duals, the convergence test, the dual route and the grid.

May import `_laws` and all that it may.
"""
