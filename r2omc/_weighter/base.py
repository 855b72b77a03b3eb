"""What a weighter must provide."""

import abc
import dataclasses
from typing import TypeVar

import equinox as eqx
import jax.random as jr
from jaxtyping import PRNGKeyArray, PyTree

from .._errors import SettingError
from .._problem.problem import Problem
from .._problem.stages import Draws, Regions, Report, as_scalar
from .._types import Count, Flag, Hidden, LogWeights, Position, Positions, Scalar

Tempered = TypeVar("Tempered", bound="AbstractTemperedWeighter")


class Estimate(eqx.Module):
    """A log likelihood, and what it cost."""

    log_likelihood: Scalar
    evaluations: Scalar = eqx.field(converter=as_scalar, default=0)
    inversions: Scalar = eqx.field(converter=as_scalar, default=0)
    converged: Scalar = eqx.field(converter=as_scalar, default=0)


class AbstractWeighter(eqx.Module):
    """Weights the draws from the regions."""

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


class AbstractLikelihoodWeighter(AbstractWeighter):
    """A weighter that estimates the likelihood at any position, and so can be tempered."""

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
        self, problem: Problem, position: Position, hidden: Hidden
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


class AbstractTemperedWeighter(AbstractLikelihoodWeighter):
    """A likelihood that reaches beyond the regions, and is tuned as tempering goes."""

    _tuning: PyTree = eqx.field(default=None, repr=False, kw_only=True)

    def _tuned(self: Tempered, **changes: object) -> Tempered:
        return dataclasses.replace(
            self, _tuning=dataclasses.replace(self._tuning, **changes)
        )

    def differentiable(self) -> AbstractLikelihoodWeighter | None:
        return self._tuned(differentiable=True)

    def log_weights(
        self, problem: Problem, regions: Regions, draws: Draws, key: PRNGKeyArray
    ) -> LogWeights:
        raise SettingError(
            f"{type(self).__name__} gives weight outside the regions, where this proposal "
            "never draws. Use it with proposal=r2omc.TemperedProposal()."
        )
