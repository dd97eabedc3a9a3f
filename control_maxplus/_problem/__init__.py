"""What the user typed, as one checked problem: arguments, data by step, limits and regions.

May import `_numerics`.
"""
