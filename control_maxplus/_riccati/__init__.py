"""The propagator, finite and infinite horizons, modes and the critical gamma: no payoffs.

May import `_numerics` and `_problem`.
"""
