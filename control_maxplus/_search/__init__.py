"""Global search for the supremum of a function that is known only by its values."""

from .budget import Budget
from .landscape import Landscape
from .summit import summit

__all__ = ["Budget", "Landscape", "summit"]
