"""The default weighter."""

from jaxtyping import PRNGKeyArray

from .._problem.problem import Problem
from .._problem.stages import Draws, Regions
from .._types import LogWeights
from .base import AbstractLikelihoodWeighter, AbstractWeighter
from .inversion import NoiseInversion
from .kernel_density import KernelDensity
from .regions import OwnRegion


class AutoWeighter(AbstractWeighter):
    """`OwnRegion` for the first pass, then the best likelihood the simulator allows.

    That is `NoiseInversion` for a `NoiseSimulator`, and `KernelDensity` otherwise.
    """

    def log_weights(
        self, problem: Problem, regions: Regions, draws: Draws, key: PRNGKeyArray
    ) -> LogWeights:
        return OwnRegion().log_weights(problem, regions, draws, key)

    def likelihood(
        self, problem: Problem, key: PRNGKeyArray
    ) -> AbstractLikelihoodWeighter:
        key_only = problem.model.with_noise is None
        return (KernelDensity() if key_only else NoiseInversion()).likelihood(
            problem, key
        )
