"""The likelihood of any simulator, learned from simulations near the posterior."""

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import PRNGKeyArray

from ..._backend.compiling import compiled
from ..._backend.modules import with_fields
from ..._problem.problem import Problem
from ..._problem.stages import Report
from ..._samplers.target import Estimate
from ..._status import Doubt, Failure, Likelihood, code_if, first_failure
from ..._types import Count, Flag, Latents, Position, Positions, Scalar
from ..base import LogLikelihood, Review, Traits
from ..kernel.likelihood import KernelLikelihood
from ..kernel.selection import KernelSettings
from . import held_out
from .budget import MOST_COLUMNS, Budget
from .features import ObservedColumns
from .normalising import log_constant
from .pool import Pool
from .rounds import LearningState, learn
from .surrogate import Surrogate

_FOOTPRINT = 256  # The networks' widest layer, with room to spare.


class _Tuning(eqx.Module):
    """What was learned.

    Attributes:
        offset: The log of the constant, if `normalised`, and otherwise zero.
        stand_in: A kernel estimate, whose derivatives are used for this likelihood's.
    """

    surrogate: Surrogate
    verdict: Report
    offset: Scalar
    normalised: Flag
    stand_in: LogLikelihood | None


class RatioLikelihood(LogLikelihood):
    """A learned ratio of densities, times a constant from kernel estimates."""

    problem: Problem
    tuning: _Tuning

    def __call__(
        self, position: Position, key: PRNGKeyArray, latents: Latents | None = None
    ) -> Estimate:
        tuning, log_prior = self.tuning, self.problem.model.log_prior(position)
        return Estimate(
            tuning.surrogate(position[None], log_prior[None])[0] + tuning.offset
        )

    @property
    def traits(self) -> Traits:
        footprint = _FOOTPRINT + 16 * self.problem.model.dim
        return Traits(footprint, normalised=self.tuning.normalised, has_gradient=False)

    def differentiable(self) -> LogLikelihood | None:
        if (stand_in := self.tuning.stand_in) is None:
            return None
        return with_fields(stand_in, problem=self.problem).differentiable()

    @compiled(hot=False)
    def review(self, positions: Positions, round: Count, key: PRNGKeyArray) -> Review:
        return Review(self.tuning, jnp.array(False), self.tuning.verdict)


@compiled(hot=False)
def _prepare(
    problem: Problem, key: PRNGKeyArray
) -> tuple[ObservedColumns, Flag, PRNGKeyArray, PRNGKeyArray]:
    learn_key, kernel_key = jr.split(key)
    too_many = problem.mask.sum() > MOST_COLUMNS
    return ObservedColumns.of(problem), too_many, learn_key, kernel_key


@compiled(hot=False)
def _conclude(
    data: ObservedColumns, pool: Pool, state: LearningState, too_many: Flag, count: int
) -> tuple[_Tuning, Positions]:
    """The likelihood without its constant, and `count` draws from its posterior."""
    fit, (estimator, found) = state.fit, state.checked
    doubtful = ~(found.are_good(len(data.observed)) & fit.sound)
    verdict = Report(
        failure=first_failure(
            (too_many, Failure.TOO_MANY_OUTPUTS),
            (held_out.is_impossible(data, pool), Failure.IMPOSSIBLE_DATA),
        ),
        doubts=code_if(doubtful, Doubt.UNCALIBRATED)
        | code_if(found.unusual, Doubt.MISSPECIFIED),
        likelihood=Likelihood.LEARNED_DENSITY,
        evaluations=state.spent + state.budget.set_aside,
    )
    surrogate = with_fields(fit.surrogate, estimator=estimator)
    tuning = _Tuning(surrogate, verdict, jnp.zeros(()), jnp.array(False), None)
    return tuning, jnp.resize(fit.points, (count, fit.points.shape[1]))


@compiled(hot=False)
def _stand_in(
    problem: Problem, kernel: KernelSettings, key: PRNGKeyArray
) -> LogLikelihood:
    return KernelLikelihood.of(problem, key).tuned_as(kernel)


def learn_likelihood(
    problem: Problem, starts: Positions, key: PRNGKeyArray
) -> tuple[RatioLikelihood, Positions]:
    """The likelihood, and as many draws from its posterior as there are starts."""
    budget = Budget.of(problem)
    data, too_many, learn_key, kernel_key = _prepare(problem, key)
    pool, state = learn(problem, data, budget, starts, learn_key)
    tuning, starts = _conclude(data, pool, state, too_many, len(starts))
    if budget.per_reference:
        problem.model.execution.report("learning: normalising")
        offset, kernel = log_constant(data, pool, tuning.surrogate)
        smooth = problem.model.differentiable
        stand_in = _stand_in(problem, kernel, kernel_key) if smooth else None
        tuning = with_fields(
            tuning, offset=offset, normalised=kernel.sound, stand_in=stand_in
        )
    return RatioLikelihood(problem, tuning), starts
