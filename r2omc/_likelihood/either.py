"""One of two likelihoods, where a trace cannot know which of them answered."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._backend.modules import with_fields
from .._problem.problem import Problem
from .._samplers.target import Estimate
from .._types import Count, Flag, Latents, Position, Positions
from .base import LogLikelihood, Review, Traits


class Choice(NamedTuple):
    """`second` is `None` if it has no version with a derivative."""

    first: LogLikelihood
    second: LogLikelihood | None
    is_second: Flag


class EitherLikelihood(LogLikelihood):
    """Both are sampled already, so it serves to differentiate the posterior."""

    problem: Problem
    tuning: Choice

    def _bound(self, likelihood: LogLikelihood) -> LogLikelihood:
        return with_fields(likelihood, problem=self.problem)

    def __call__(
        self, position: Position, key: PRNGKeyArray, latents: Latents | None = None
    ) -> Estimate:
        def value(likelihood: LogLikelihood | None) -> Estimate:
            if likelihood is None:
                return Estimate(jnp.full((), jnp.nan, float))
            return self._bound(likelihood)(position, key, latents)

        first, second, is_second = self.tuning
        return jax.lax.cond(is_second, lambda: value(second), lambda: value(first))

    @property
    def traits(self) -> Traits:
        found = [self._bound(x).traits for x in self.tuning[:2] if x is not None]
        return found[0]._replace(footprint=max(x.footprint for x in found))

    def differentiable(self) -> LogLikelihood | None:
        first, second, is_second = self.tuning
        if (first := self._bound(first).differentiable()) is None:
            return None
        second = None if second is None else self._bound(second).differentiable()
        return with_fields(self, tuning=Choice(first, second, is_second))

    def review(self, positions: Positions, round: Count, key: PRNGKeyArray) -> Review:
        """The first likelihood's verdict, which says why the second was needed."""
        verdict = self._bound(self.tuning.first).review(positions, round, key).verdict
        return Review(self.tuning, jnp.array(False), verdict)
