"""Quadratic and conic programs, branch and bound, and global search: nothing of control.

May import `_numerics` and `_expression`.
"""
