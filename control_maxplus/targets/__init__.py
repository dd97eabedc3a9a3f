"""Sets in which the final state must lie.

Pass one as ``target=``, or a list of them to reach any one.
"""

# May import `_numerics` and `_problem`.
from ._sets import Ball, Box, Ellipsoid, Point, Polytope, Target

__all__ = ["Ball", "Box", "Ellipsoid", "Point", "Polytope", "Target"]
