"""Global search for the supremum of a function that is known only by its values."""

from .budget import Budget
from .maximize import maximize
from .objective import Objective

__all__ = ["Budget", "Objective", "maximize"]
