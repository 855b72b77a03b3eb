"""The base of the built-in likelihood weighters, which are settings for an estimator."""

from typing import ClassVar, TypeVar

import equinox as eqx
import jax.random as jr
from jaxtyping import PRNGKeyArray

from .._backend.component import Basis, is_built_in
from .._backend.modules import with_fields
from .._errors import SettingError
from .._likelihood.base import LogLikelihood, Traits
from .._problem.problem import Problem
from .._problem.stages import Draws, Regions, Report
from .._samplers.target import Estimate
from .._types import Count, Flag, Latents, LogWeights, Position, Positions, Scalar
from .base import AbstractLikelihoodWeighter

Weighter = TypeVar("Weighter", bound="AbstractEstimatorWeighter")


class AbstractEstimatorWeighter(AbstractLikelihoodWeighter):
    """A weighter whose `likelihood` or `prepare` makes a `LogLikelihood`.

    The pipeline works with that value itself. The public methods only pass a call on to it,
    for users who call them or override them.
    """

    _value: LogLikelihood | None = eqx.field(default=None, repr=False, kw_only=True)
    _basis: ClassVar[Basis] = "likelihood"

    @property
    def _is_built_in(self) -> bool:
        """A user's subclass may override any method, so the pipeline must call them all."""
        return is_built_in(type(self))

    def _holding(self: Weighter, value: LogLikelihood) -> Weighter:
        return with_fields(self, _value=value)

    def _bound(self, problem: Problem | None = None) -> LogLikelihood:
        if self._value is None:
            raise SettingError(
                f"This {type(self).__name__} is not ready for a problem. Use the one that "
                "`likelihood(problem, key)` and then `prepare(problem, starts, key)` give."
            )
        return with_fields(self._value, problem=problem or self._value.problem)

    def _traits(self, problem: Problem | None = None) -> Traits:
        return Traits() if self._value is None else self._bound(problem).traits

    def _prepared(
        self, problem: Problem, starts: Positions, key: PRNGKeyArray
    ) -> tuple[AbstractLikelihoodWeighter, Positions]:
        prepare = self.prepare if self._is_built_in else super()._prepared
        return prepare(problem, starts, key)

    def _as_value(self, problem: Problem, regions: Regions) -> LogLikelihood:
        if self._is_built_in:
            return self._bound(problem)
        return super()._as_value(problem, regions)

    def _with_value(self, value: LogLikelihood) -> AbstractLikelihoodWeighter:
        return self._holding(value) if self._is_built_in else value.tuning

    def log_likelihood(
        self, problem: Problem, regions: Regions, position: Position, key: PRNGKeyArray
    ) -> Scalar | Estimate:
        return self._bound(problem)(position, key)

    def log_likelihood_given(
        self, problem: Problem, position: Position, hidden: Latents
    ) -> Scalar:
        return self._bound(problem)(position, jr.key(0), hidden).log_likelihood

    def review(
        self, problem: Problem, positions: Positions, round: Count, key: PRNGKeyArray
    ) -> tuple[AbstractLikelihoodWeighter, Flag, Report]:
        value = self._bound(problem)
        tuning, again, verdict = value.review(positions, round, key)
        return self._holding(with_fields(self._bound(), tuning=tuning)), again, verdict

    def differentiable(self) -> AbstractLikelihoodWeighter | None:
        value = self._bound().differentiable()
        return None if value is None else self._holding(value)

    def footprint(self, problem: Problem, regions: Regions | None) -> int:
        return self._traits(problem).footprint

    def hidden_size(self, problem: Problem) -> int:
        return self._traits(problem).num_latents

    def has_evidence(self) -> bool | Flag:
        return self._traits().normalised

    def has_gradient(self) -> bool:
        return self._traits().has_gradient

    def can_reweight(self) -> bool:
        return self._traits().can_reweight

    def retunes(self) -> bool:
        return self._traits().retunes

    def log_weights(
        self, problem: Problem, regions: Regions, draws: Draws, key: PRNGKeyArray
    ) -> LogWeights:
        raise SettingError(
            f"{type(self).__name__} gives weight outside the regions, where this proposal "
            "never draws. Use it with proposal=r2omc.TemperedProposal()."
        )
