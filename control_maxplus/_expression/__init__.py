"""A user's function: called on batches, traced into a graph, and bounded on intervals.

May import `_numerics` and `_problem`.
"""
