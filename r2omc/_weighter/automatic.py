"""The default weighter."""

from jaxtyping import PRNGKeyArray

from .._problem.problem import Problem
from .._problem.stages import Draws, Regions
from .._reading.routes import Stop
from .._types import LogWeights
from .base import AbstractLikelihoodWeighter, AbstractWeighter
from .inversion import NoiseInversion
from .kernel_density import KernelDensity
from .regions import OwnRegion
from .traced import TracedLikelihood


class AutoWeighter(AbstractWeighter):
    """`OwnRegion` for the first pass, then the best likelihood the simulator allows.

    That is `TracedLikelihood` wherever it can be read. Otherwise it is `NoiseInversion`
    for a `NoiseSimulator`, and `KernelDensity` for the rest.
    """

    def log_weights(
        self, problem: Problem, regions: Regions, draws: Draws, key: PRNGKeyArray
    ) -> LogWeights:
        return OwnRegion().log_weights(problem, regions, draws, key)

    def likelihood(
        self, problem: Problem, key: PRNGKeyArray
    ) -> AbstractLikelihoodWeighter:
        if not isinstance(problem.recipe, Stop):
            return TracedLikelihood().likelihood(problem, key)
        key_only = problem.model.with_noise is None
        return (KernelDensity() if key_only else NoiseInversion()).likelihood(
            problem, key
        )
