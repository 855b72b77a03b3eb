"""What a weighter must provide."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.random as jr
from jaxtyping import PRNGKeyArray

from .._backend.compiling import compiled
from .._backend.component import AbstractComponent, Basis
from .._backend.keys import example_key
from .._backend.modules import with_fields
from .._jaxpr.partial_eval import stage
from .._likelihood.base import LogLikelihood, Review, Traits
from .._problem.problem import Problem
from .._problem.stages import Draws, Population, Regions, Report
from .._samplers.target import Estimate
from .._types import Count, Flag, Latents, LogWeights, Position, Positions, Scalar


class AbstractWeighter(AbstractComponent):
    """Weights the draws from the regions.

    Example:
        ```python
        class EqualWeights(r2omc.AbstractWeighter):
            def log_weights(self, problem, regions, draws, key):
                return jnp.zeros(len(draws.source))
        ```
    """

    # Whether a draw's weight comes from its own region, so that the first pass can be exact.
    _weighs_by_region: ClassVar[bool] = True
    # Whether `likelihood` is the derived one, wherever that can be derived.
    _derives: ClassVar[bool] = False
    _has_likelihood: ClassVar[bool] = False
    _basis: ClassVar[Basis] = "matches"

    @abc.abstractmethod
    def log_weights(
        self, problem: Problem, regions: Regions, draws: Draws, key: PRNGKeyArray
    ) -> LogWeights:
        """Log importance weights, whose mean over the draws estimates the evidence."""

    def likelihood(
        self, problem: Problem, key: PRNGKeyArray
    ) -> "AbstractLikelihoodWeighter | None":
        """The likelihood to refine with, ready for this problem, if there is one."""
        return None

    def _can_refine(self, problem: Problem, key: PRNGKeyArray) -> bool:
        return self._has_likelihood or self.likelihood(problem, key) is not None

    def _forecast(self, problem: Problem) -> None:
        """Tell the user if refining will take long."""

    def _runs_per_weight(self, regions: Regions) -> int:
        return int(not regions.vanishing)

    def _annotated(self, population: Population, regions: Regions) -> Population:
        """Draws from a mixture of regions, with what the weighter knows of their worth."""
        return population


class AbstractLikelihoodWeighter(AbstractWeighter):
    """A weighter that estimates the likelihood at any position, and so can be tempered.

    Only `log_likelihood` must be written. The other methods have defaults. If it is the
    model's true likelihood, say so with `is_exact`.

    Example:
        ```python
        class UnitNoise(r2omc.AbstractLikelihoodWeighter):
            def log_likelihood(self, problem, regions, position, key):
                theta = problem.model.constrain(position)
                return jax.scipy.stats.norm.logpdf(problem.observed, theta).sum()

            def is_exact(self):
                return True
        ```
    """

    _weighs_by_region: ClassVar[bool] = False
    _has_likelihood: ClassVar[bool] = True

    @abc.abstractmethod
    def log_likelihood(
        self, problem: Problem, regions: Regions, position: Position, key: PRNGKeyArray
    ) -> Scalar | Estimate:
        """The log likelihood of all observations.

        If it is random, it should be the log of an unbiased estimate.
        """

    def likelihood(
        self, problem: Problem, key: PRNGKeyArray
    ) -> "AbstractLikelihoodWeighter":
        return self

    def is_exact(self) -> bool | Flag:
        """Whether this is the true likelihood, or an unbiased estimate of it.

        If so, a posterior that is refined with it has `diagnostics.exact`.
        """
        return False

    def footprint(self, problem: Problem, regions: Regions) -> int:
        """The number of array elements that one position needs, to size the chunks."""
        return problem.model.footprint * problem.num_observations

    def runs_per_position(self, regions: Regions) -> int:
        """The simulator runs that one weight costs, for the diagnostics."""
        return 0

    def hidden_size(self, problem: Problem) -> int:
        """The number of standard normal draws that must be sampled together with θ."""
        return 0

    def log_likelihood_given(
        self, problem: Problem, position: Position, hidden: Latents
    ) -> Scalar:
        """The differentiable log likelihood given those draws, without their density.

        If `hidden_size` is not zero, the sampler calls this and not `log_likelihood`.
        """
        raise NotImplementedError

    def differentiable(self) -> "AbstractLikelihoodWeighter | None":
        """A version that reverse mode can differentiate, if there is one."""
        return self

    def prepare(
        self, problem: Problem, starts: Positions, key: PRNGKeyArray
    ) -> tuple["AbstractLikelihoodWeighter", Positions]:
        """The weighter to sample and as many starts, given those near the optima."""
        return self, starts

    def has_evidence(self) -> bool | Flag:
        """Whether the likelihood is normalised, so that its integral is the evidence."""
        return True

    def has_gradient(self) -> bool:
        """Whether `differentiable` gives this very likelihood, so that chains may use it."""
        return self.differentiable() is not None

    def can_reweight(self) -> bool:
        """Whether a retuned likelihood may be so like the last that reweighting will do."""
        return True

    def retunes(self) -> bool:
        """Whether `review` may ask for sampling with another weighter.

        If not, the sampler runs once, and `review` gives only a verdict, in round one.
        """
        return type(self).review is not AbstractLikelihoodWeighter.review

    def review(
        self, problem: Problem, positions: Positions, round: Count, key: PRNGKeyArray
    ) -> tuple["AbstractLikelihoodWeighter", Flag, Report]:
        """Judge the estimate at the current particles, before each round of sampling.

        Returns a retuned weighter, whether to sample with it, and a verdict on this one.
        Round zero sees the optima.
        """
        return self, round == 0, Report()

    def estimate(
        self, problem: Problem, regions: Regions, position: Position, key: PRNGKeyArray
    ) -> Estimate:
        result = self.log_likelihood(problem, regions, position, key)
        return result if isinstance(result, Estimate) else Estimate(result)

    def log_weights(
        self, problem: Problem, regions: Regions, draws: Draws, key: PRNGKeyArray
    ) -> LogWeights:
        ready, model = self.likelihood(problem, key), problem.model

        def one(
            item: tuple,
            ready: AbstractLikelihoodWeighter,
            problem: Problem,
            regions: Regions,
        ) -> Scalar:
            position, source, key = item
            estimate = ready.estimate(problem, regions, position, key)
            log_target = problem.model.log_prior(position) + estimate.log_likelihood
            return log_target - regions.log_density(position, source)

        items = draws.positions, draws.source, jr.split(key, len(draws.source))
        footprint = max(
            ready.footprint(problem, regions), len(regions.kept) * model.dim
        )
        return model.execution.map(
            one, items, ready, problem, regions, footprint=footprint
        )

    def _runs_per_weight(self, regions: Regions) -> int:
        return self.runs_per_position(regions)

    def _prepared(
        self, problem: Problem, starts: Positions, key: PRNGKeyArray
    ) -> tuple["AbstractLikelihoodWeighter", Positions]:
        return _prepare(self, problem, starts, key)

    def _as_value(self, problem: Problem, regions: Regions) -> LogLikelihood:
        """The likelihood as the samplers get it."""
        return WeighterLikelihood(problem, self, regions)

    def _fallback(self) -> "AbstractLikelihoodWeighter | None":
        """The weighter to refine with if this one gives no exact answer."""
        return None

    def _with_value(self, value: LogLikelihood) -> "AbstractLikelihoodWeighter":
        """The inverse of `_as_value`, for a value that may have been retuned."""
        return value.tuning


@compiled(precise=True)
def _prepare(
    weighter: AbstractLikelihoodWeighter,
    problem: Problem,
    starts: Positions,
    key: PRNGKeyArray,
) -> tuple[AbstractLikelihoodWeighter, Positions]:
    return weighter.prepare(problem, starts, key)


class WeighterLikelihood(LogLikelihood):
    """The adapter from a weighter's methods to a `LogLikelihood`."""

    problem: Problem
    tuning: AbstractLikelihoodWeighter
    regions: Regions

    def __call__(
        self, position: Position, key: PRNGKeyArray, latents: Latents | None = None
    ) -> Estimate:
        weighter, problem = self.tuning, self.problem
        if latents is None:
            return weighter.estimate(problem, self.regions, position, key)
        return Estimate(weighter.log_likelihood_given(problem, position, latents))

    @property
    def traits(self) -> Traits:
        weighter = self.tuning
        return Traits(
            footprint=weighter.footprint(self.problem, self.regions),
            num_latents=weighter.hidden_size(self.problem),
            normalised=weighter.has_evidence(),
            has_gradient=weighter.has_gradient(),
            retunes=weighter.retunes(),
            can_reweight=weighter.can_reweight(),
        )

    def differentiable(self) -> LogLikelihood | None:
        weighter = self.tuning.differentiable()
        return None if weighter is None else with_fields(self, tuning=weighter)

    @compiled(precise=True)
    def review(self, positions: Positions, round: Count, key: PRNGKeyArray) -> Review:
        tuning, again, verdict = self.tuning.review(self.problem, positions, round, key)
        exact = verdict.exact | self.tuning.is_exact()
        return Review(tuning, again, with_fields(verdict, exact=exact))

    def is_exact_on_average(self) -> bool:
        """Whether the weighter says that it is exact, and draws from its key."""

        def is_random(likelihood: WeighterLikelihood) -> bool:
            position = likelihood.problem.model.scale
            return stage(likelihood, position, example_key()).uses(1)

        claims = self.tuning.is_exact() is not False
        return claims and eqx.filter_eval_shape(is_random, self)
