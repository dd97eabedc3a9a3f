"""Linear algebra, arithmetic beyond double precision, errors and progress: nothing of control.

Imports nothing else of the package.
"""
