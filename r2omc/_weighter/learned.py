"""The likelihood of any simulator, learned from simulations near the posterior."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import PRNGKeyArray

from .._likelihood import held_out
from .._likelihood.budget import MOST_COLUMNS, Budget
from .._likelihood.features import Data
from .._likelihood.rounds import learn
from .._likelihood.surrogate import Surrogate
from .._problem.problem import Problem
from .._problem.stages import Regions, Report
from .._status import Doubt, Failure, Likelihood, doubt_if, first_failure
from .._types import Count, Flag, Position, Positions, Scalar
from .base import AbstractTemperedWeighter
from .kernel_density import KernelDensity

# As Kolmogorov-Smirnov distances. Beyond these, an error of 0.1 is too likely.
# They are for the ranks, this posterior's change in the last round, and the usual change.
_LIMITS = 0.03, 0.05, 0.03
_FEWEST_DATA_SETS = 128  # With fewer, the check would pass an error of 0.15.
_FOOTPRINT = 256  # The networks' widest layer, with room to spare.


class _Tuning(eqx.Module):
    surrogate: Surrogate
    verdict: Report


class LearnedDensity(AbstractTemperedWeighter):
    """An approximate likelihood that networks learn from simulations near the posterior.

    It asks nothing of the simulator: outputs may be discrete, and there need be no
    gradient. It takes at most the pipeline's `max_simulations`, by default about a
    million, and stops sooner if the posterior settles. It warns if the posterior is still
    moving, or is not calibrated on held-out simulations.

    The likelihood is known up to a constant. For a smooth simulator with no bound on its
    simulations, `KernelDensity` supplies the evidence and the derivatives.
    """

    def likelihood(self, problem: Problem, key: PRNGKeyArray) -> "LearnedDensity":
        return self

    def prepare(
        self, problem: Problem, starts: Positions, key: PRNGKeyArray
    ) -> tuple["LearnedDensity", Positions]:
        learn_key, check_key = jr.split(key)
        data, budget = Data.of(problem), Budget.of(problem)
        state = learn(problem, data, budget, starts, learn_key)
        learned = state.learned
        surrogate, doubtful, unusual = learned.surrogate, True, False
        if budget.data_sets >= _FEWEST_DATA_SETS:
            surrogate, found = held_out.check(data, state, budget.data_sets, check_key)
            errors = found.rank_error, found.change, found.usual_change
            problem.model.execution.report(
                "learned: ranks off by {:.3f}, moved by {:.3f}, and usually by {:.3f}",
                *errors,
            )
            passed = (jnp.stack(errors) <= jnp.array(_LIMITS)).all()
            doubtful, unusual = ~(passed & learned.sound), found.unusual
        verdict = Report(
            failure=first_failure(
                (problem.mask.sum() > MOST_COLUMNS, Failure.TOO_MANY_OUTPUTS),
                (held_out.is_out_of_reach(data, state), Failure.IMPOSSIBLE_DATA),
            ),
            doubts=doubt_if(doubtful, Doubt.UNCALIBRATED)
            | doubt_if(unusual, Doubt.MISSPECIFIED),
            likelihood=Likelihood.LEARNED_DENSITY,
            evaluations=state.spent,
        )
        ready = dataclasses.replace(self, _tuning=_Tuning(surrogate, verdict))
        return ready, jnp.resize(learned.points, starts.shape)

    def log_likelihood(
        self, problem: Problem, regions: Regions, position: Position, key: PRNGKeyArray
    ) -> Scalar:
        log_prior = problem.model.log_prior(position)
        return self._tuning.surrogate(position[None], log_prior[None])[0]

    def footprint(self, problem: Problem, regions: Regions) -> int:
        return _FOOTPRINT + 16 * problem.model.dim

    def has_evidence(self) -> bool:
        return False

    def stand_in(
        self, problem: Problem, positions: Positions, key: PRNGKeyArray
    ) -> tuple[KernelDensity, Report] | None:
        model = problem.model
        smooth = model.differentiable and model.reading.is_continuous
        if not smooth or model.execution.max_simulations is not None:
            return None
        return KernelDensity().tuned_at(problem, positions, key)

    def differentiable(self) -> None:
        return None

    def retunes(self) -> bool:
        return False

    def review(
        self, problem: Problem, positions: Positions, round: Count, key: PRNGKeyArray
    ) -> tuple["LearnedDensity", Flag, Report]:
        return self, jnp.array(False), self._tuning.verdict
