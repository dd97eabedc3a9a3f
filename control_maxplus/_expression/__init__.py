"""A user's function: called on batches, read into a graph, and bounded on intervals.

May import `_numerics` and `_problem`.
"""
