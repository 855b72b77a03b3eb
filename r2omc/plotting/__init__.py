"""Pictures of a posterior, of the stages that made it, and of its calibration.

Each function returns a new matplotlib `Figure` and neither shows nor saves it.
matplotlib comes with the `plot` extra, and is imported by the first call.
"""

from ._calibration import coverage, ranks
from ._optima import distances, regions
from ._pairs import pairs
from ._predictive import predictive
from ._sensitivities import sensitivities

__all__ = [
    "coverage",
    "distances",
    "pairs",
    "predictive",
    "ranks",
    "regions",
    "sensitivities",
]
