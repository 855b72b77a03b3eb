"""The likelihood of any simulator, by a kernel density estimate at each position.

`kernels` has the estimate itself, and `selection` chooses its warp and bandwidth.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from ..._backend.compiling import compiled
from ..._backend.control import repeat
from ..._backend.keys import wrap_key
from ..._backend.storing import keep, laid_out
from ..._jaxpr.partial_eval import stage
from ..._numerics.selecting import where
from ..._numerics.statistics import finite_or
from ..._problem.problem import Problem
from ..._problem.stages import Report
from ..._samplers.target import Estimate
from ..._status import Doubt, Failure, Likelihood, code_if, first_failure
from ..._types import Count, Flag, Latents, Position, Positions, Scalar
from ..base import LogLikelihood, Review, Traits
from . import kernels, selection
from .selection import KernelSettings

_MAX_COLUMNS = 512
BLOCK = 128  # Simulations made at a time.
_BIN_FROM = 16  # Observations from which binning the runs is cheaper than not.
# The runs shift the posterior by about √((observations + outputs) / runs) of its width.
_RUNS_PER_OBSERVATION, _RUNS_PER_OUTPUT, _FEWEST_RUNS = 400, 50, 2048
_RUNS_PER_KERNEL = 2  # A kernel estimate gets this many times more.
_ROUGH_RUNS_PER_OUTPUT = 8  # Enough for a covariance to explore with.
_WORK = 2**17  # The default bound on the values summed at one position.


class _Tuning(eqx.Module):
    key_data: UInt32[Array, " 2"]
    warp: kernels.Warp
    independent: Flag
    bandwidth: Scalar
    blocks: Count
    max_blocks: int = eqx.field(static=True)
    differentiable: bool = eqx.field(static=True, default=False)


class KernelLikelihood(LogLikelihood):
    """A smoothed density of simulations. All positions share their keys.

    Attributes:
        bandwidth: The user's choice, or `None` to select one.
        num_simulations: The user's choice, or `None` for as many as the data need.
    """

    problem: Problem
    tuning: _Tuning
    bandwidth: float | None
    num_simulations: int | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        problem: Problem,
        key: PRNGKeyArray,
        bandwidth: float | None = None,
        num_simulations: int | None = None,
    ) -> "KernelLikelihood":
        ones = jnp.ones(min(problem.width, _MAX_COLUMNS))
        wanted = (
            _RUNS_PER_OBSERVATION * problem.num_observations
            + _RUNS_PER_OUTPUT * len(ones)
        )
        most = min(_RUNS_PER_KERNEL * max(wanted, _FEWEST_RUNS), _WORK)
        tuning = _Tuning(
            key_data=jr.key_data(key),
            warp=kernels.Warp(0 * ones, ones, ones < 0),
            independent=jnp.array(True),
            bandwidth=jnp.ones(()),
            blocks=jnp.ones((), jnp.int32),
            max_blocks=-(-(num_simulations or most) // BLOCK),
        )
        return cls(problem, tuning, bandwidth, num_simulations)

    def tuned_as(self, found: KernelSettings) -> LogLikelihood:
        """The estimate with choices that were made elsewhere, or NaN if those failed."""
        runs = self._enough_runs(found.bandwidth, found.independent)
        blocks = self._blocks(runs)
        width = where(found.sound, found.warp.width, jnp.nan)
        return self.with_tuning(
            warp=dataclasses.replace(found.warp, width=width),
            independent=found.independent,
            bandwidth=selection.narrowed(found.bandwidth, blocks * BLOCK),
            blocks=blocks,
        )

    @property
    def traits(self) -> Traits:
        problem, columns = self.problem, len(self.tuning.warp.centre)
        each = max(
            problem.model.footprint // 8,
            columns * problem.num_observations // 8,
            4 * columns,
        )
        covariances = 1 if problem.present is None else len(problem.observed)
        return Traits(BLOCK * each + columns**2 * covariances, retunes=True)

    def differentiable(self) -> LogLikelihood:
        return self.with_tuning(differentiable=True)

    def _over_blocks(self, body: Callable, state: PyTree) -> PyTree:
        tuning = self.tuning
        return repeat(
            tuning.blocks,
            tuning.max_blocks if tuning.differentiable else None,
            body,
            state,
        )

    def __call__(
        self, position: Position, key: PRNGKeyArray, latents: Latents | None = None
    ) -> Estimate:
        problem, tuning, model = self.problem, self.tuning, self.problem.model
        warp, key = tuning.warp, wrap_key(tuning.key_data)
        width = len(warp.centre)
        columns = problem.columns(width)
        observed, used, axis = problem.table(columns)
        mask = problem.mask[columns]

        def run(key: PRNGKeyArray) -> Array:
            # The draws are stored, so that all positions share the work of making them.
            drawn = stage(lambda z: model.simulate(z, key), position)
            outputs = jax.tree.map(keep, drawn)(position)
            # Picking from unstored outputs skips the rest, but is not vectorised.
            return (keep(outputs) if 2 * width > len(outputs) else outputs)[columns]

        simulate = stage(run, key)

        def block(index: Count) -> tuple[Array, Array]:
            runs = jax.vmap(simulate)(jr.split(jr.fold_in(key, index), BLOCK))
            runs = laid_out(keep(runs).T)
            valid = (jnp.isfinite(runs) | ~mask[:, None]).all(axis=0)
            safe = where(valid & mask[:, None], runs, warp.centre[:, None])
            return keep(warp(safe)), valid

        zeros = jnp.zeros(width)
        moments = self._over_blocks(
            lambda i, moments: moments.with_block(*block(i), tuning.independent),
            kernels.Moments(jnp.zeros(()), zeros, zeros, jnp.outer(zeros, zeros)),
        )
        count = moments.count
        sd = jnp.sqrt(where(mask, moments.squares / (count - 1), 1))

        def fold(add: Callable, total: Array) -> Array:
            def add_block(index: Count, total: Array) -> Array:
                runs, valid = block(index)
                return add(total, (runs - moments.mean[:, None]) / sd[:, None], valid)

            return self._over_blocks(add_block, total)

        correlation = moments.products / jnp.outer(sd, sd) / (count - 1)
        estimate = kernels.KernelEstimate(
            fold, count, correlation, tuning.bandwidth, len(observed) >= _BIN_FROM
        )
        points = where(used, (warp(observed.T).T - moments.mean) / sd, 0)
        each = jax.vmap(estimate.log_density, (0, axis, None))
        total = each(points, used, tuning.independent).sum()
        total += where(used, warp.log_slope(observed.T).T - jnp.log(sd), 0).sum()
        # A failed run is a miss for each observation that was made at all.
        made = jnp.broadcast_to(used, observed.shape).any(axis=1).sum()
        runs = tuning.blocks * BLOCK
        total += made * jnp.log(count / runs)
        return Estimate(finite_or(total, -jnp.inf), runs * (1 + (tuning.bandwidth < 1)))

    def _is_outdated(self, bandwidth: Scalar, independent: Flag) -> Flag:
        """Whether these choices give quite another estimate than the current one."""
        tuning = self.tuning
        narrower = bandwidth < where(tuning.bandwidth == 1, 1, tuning.bandwidth / 2)
        return narrower | (independent != tuning.independent)

    def _blocks(self, runs: Count | int) -> Count:
        return jnp.minimum(-(-runs // BLOCK), self.tuning.max_blocks).astype(jnp.int32)

    def _enough_runs(self, bandwidth: Scalar, independent: Flag) -> Count | int:
        outputs, observations = self.problem.mask.sum(), self.problem.num_observations
        runs = _RUNS_PER_OBSERVATION * observations + _RUNS_PER_OUTPUT * outputs
        runs = jnp.maximum(runs, _FEWEST_RUNS) * where(
            bandwidth < 1, _RUNS_PER_KERNEL, 1
        )
        direct = (bandwidth < 1) & (~independent | (observations < _BIN_FROM))
        affordable = _WORK // (outputs * where(direct, max(observations // 4, 1), 1))
        return self.num_simulations or jnp.minimum(
            runs, jnp.maximum(affordable, _FEWEST_RUNS)
        )

    def _choose_blocks(
        self, bandwidth: Scalar, independent: Flag, round: Count
    ) -> Count:
        """Few runs while the particles must still be tempered: reweighting adds the rest."""
        runs = self._enough_runs(bandwidth, independent)
        changed = (round == 1) | self._is_outdated(bandwidth, independent)
        steep = changed & (runs > _RUNS_PER_KERNEL * _FEWEST_RUNS)
        runs = where(steep, _FEWEST_RUNS, runs)
        rough = where(independent, 1, _ROUGH_RUNS_PER_OUTPUT * self.problem.mask.sum())
        return self._blocks(where(round == 0, rough, runs))

    @compiled(precise=True)
    def review(self, positions: Positions, round: Count, key: PRNGKeyArray) -> Review:
        problem, tuning = self.problem, self.tuning
        columns = problem.columns(len(tuning.warp.centre))
        found = selection.simulate_at(problem, columns, positions, key)
        impossible, unusual = found.misfit(problem.num_entries, problem.model.dim)
        independent = tuning.independent & found.independent
        bandwidth, inaccurate = found.choose_bandwidth(independent, round > 0)
        chosen = (
            bandwidth if self.bandwidth is None else jnp.asarray(self.bandwidth, float)
        )
        blocks = self._choose_blocks(chosen, independent, round)
        bandwidth = selection.narrowed(bandwidth, blocks * BLOCK)
        if self.bandwidth is not None:
            bandwidth = where(round == 0, 1.0, self.bandwidth)
        retuned = self.with_tuning(
            warp=found.warp, independent=independent, bandwidth=bandwidth, blocks=blocks
        )
        outdated = self._is_outdated(bandwidth, independent)

        count, runs = problem.mask.sum(), tuning.blocks * BLOCK
        discrete = where(round == 0, found.ties > 1 - selection.TIES, found.discrete)
        failure = first_failure(
            (count > _MAX_COLUMNS, Failure.TOO_MANY_OUTPUTS),
            (discrete, Failure.DISCRETE_OUTPUTS),
            ((round > 1) & impossible, Failure.IMPOSSIBLE_DATA),
        )
        shifted = selection.are_too_few(runs, problem.num_observations, count)
        doubts = code_if(unusual, Doubt.MISSPECIFIED)
        doubts |= code_if(inaccurate | shifted | outdated, Doubt.KERNEL_ESTIMATE)
        report = Report(
            failure,
            doubts,
            likelihood=Likelihood.KERNEL_DENSITY,
            evaluations=selection.RUNS,
            bandwidth=tuning.bandwidth,
            simulations=runs,
        )
        again = (round < 2) | outdated | (blocks > 2 * tuning.blocks)
        return Review(retuned.tuning, again, report)
