"""Axes, and signals drawn on them.

May import `_numerics`.
"""
