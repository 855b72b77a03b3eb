"""The default weighter, and its choice of a route to the likelihood."""

from typing import ClassVar

from jaxtyping import PRNGKeyArray

from .._likelihood.inversion.equations import is_worth_solving
from .._logprob import Unsupported
from .._problem.problem import Problem
from .._problem.stages import Draws, Regions
from .._types import LogWeights
from .base import AbstractLikelihoodWeighter, AbstractWeighter
from .inversion import NoiseInversion
from .learned import LearnedDensity
from .regions import OwnRegion
from .traced import TracedLikelihood


def choose_route(problem: Problem) -> AbstractLikelihoodWeighter:
    """The most exact estimator of the likelihood that the simulator allows."""
    if not isinstance(problem.density, Unsupported):
        return TracedLikelihood()
    if is_worth_solving(problem.model):
        return NoiseInversion(_may_learn=True)
    return LearnedDensity()


class AutoWeighter(AbstractWeighter):
    """`OwnRegion` for the first pass, then the best likelihood the simulator allows.

    That is `TracedLikelihood` wherever it can be derived. Otherwise it is `NoiseInversion`
    for a `NoiseSimulator`, and where the outputs are smooth functions of about as many
    draws. `LearnedDensity` serves the rest, and takes over if solving is not exact.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, weighter=r2omc.AutoWeighter())  # The default.
        ```
    """

    _derives: ClassVar[bool] = True
    _has_likelihood: ClassVar[bool] = True

    def log_weights(
        self, problem: Problem, regions: Regions, draws: Draws, key: PRNGKeyArray
    ) -> LogWeights:
        return OwnRegion().log_weights(problem, regions, draws, key)

    def learns(self, problem: Problem) -> bool:
        """Whether the likelihood can only be learned from simulations."""
        return choose_route(problem) == LearnedDensity()

    def likelihood(
        self, problem: Problem, key: PRNGKeyArray
    ) -> AbstractLikelihoodWeighter:
        route = LearnedDensity() if self.learns(problem) else choose_route(problem)
        return route.likelihood(problem, key)

    def _forecast(self, problem: Problem) -> None:
        choose_route(problem)._forecast(problem)
