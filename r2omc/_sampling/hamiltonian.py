"""Hamiltonian Monte Carlo from the optima, for more parameters than a mixture can fit.

Many short chains run side by side, so their spread gives the mass matrix at once.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PRNGKeyArray

from .._numerics.selecting import where
from .._numerics.statistics import finite_or, typical
from .._problem.model import Model
from .._problem.stages import Population, Report
from .._status import Doubt, Failure, doubt_if, first_failure
from .._types import Count, Flag, Position, Positions, Scalar

_CHAINS = 128  # Each pays for a warm-up, and fewer would blur the mass matrix.
_ACCEPTANCE = 0.8
_DURATION = 1.5  # Of a trajectory, in standard deviations: a quarter of a period.
_WARM_LEAPS, _MAX_LEAPS = 8, 64
_WINDOW, _MAX_WARM_UP = 8, 240  # Warm-up ends when a window no longer climbs.
_MEMORY, _MAX_THINNING = 0.55, 12  # The largest correlation between two snapshots.
_STUCK = 0.7  # The share of a coordinate's variance that may lie between chains.


class _State(eqx.Module):
    chains: Any
    step_sizes: Array
    variance: Position
    iteration: Count
    warm: Flag
    settled: Flag
    level: Scalar  # The mean log density when the current window began.
    snapshots: Array
    taken: Count
    since: Count
    gradients: Scalar


def _correlation(a: Array, b: Array) -> Position:
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    return (a * b).sum(axis=0) * jax.lax.rsqrt((a**2).sum(axis=0) * (b**2).sum(axis=0))


def _warm_up(state: _State, chains: Any, acceptance: Array) -> _State:
    levels = chains.logdensity
    level, error = levels.mean(), levels.std() / math.sqrt(len(levels))
    checking = (state.iteration + 1) % _WINDOW == 0
    # In equilibrium the log density has a variance of about half the dimension.
    tight = levels.var() < 2 * len(state.variance)
    settled = checking & tight & (jnp.abs(level - state.level) < 4 * error)
    warm = settled | (state.iteration >= _MAX_WARM_UP)
    # Each chain finds its own step size, so that none is stranded where it is steep.
    sizes = state.step_sizes * jnp.exp(acceptance - _ACCEPTANCE)
    variance = chains.position.var(axis=0)
    return eqx.tree_at(
        lambda s: (s.step_sizes, s.variance, s.warm, s.settled, s.level),
        state,
        (
            where(warm, typical(sizes), sizes),
            where(variance > 0, variance, state.variance),
            warm,
            settled,
            where(checking, level, state.level),
        ),
    )


def _collect(state: _State, positions: Array) -> _State:
    memory = _correlation(positions, state.snapshots[state.taken - 1]).max()
    due = (state.taken == 0) | (memory < _MEMORY) | (state.since >= _MAX_THINNING)
    return eqx.tree_at(
        lambda s: (s.snapshots, s.taken, s.since),
        state,
        (
            state.snapshots.at[state.taken].set(positions),
            state.taken + due,
            (state.since + 1) * ~due,
        ),
    )


def sample_chains(
    log_likelihood: Callable[[Position], Scalar],
    footprint: int,
    model: Model,
    starts: Positions,
    key: PRNGKeyArray,
) -> Population:
    """As many draws from prior × likelihood as there are starts."""
    from blackjax.mcmc import hmc  # Slow to import, and rarely needed.

    count, dim = starts.shape
    num_chains = min(_CHAINS, count // 2)
    num_snapshots = math.ceil(count / num_chains)
    starts = starts[jnp.linspace(0, count - 1, num_chains).astype(int)]
    kernel: Callable = hmc.build_kernel()

    def advance(
        item: tuple,
        model: Model,
        log_likelihood: Callable,
        variance: Position,
        leaps: Count,
    ) -> tuple:
        def log_density(z: Position) -> Scalar:
            return finite_or(model.log_prior(z) + log_likelihood(z), -jnp.inf)

        chain, size, key = item
        chain, info = kernel(key, chain, log_density, size, variance, leaps)
        return chain, info.acceptance_rate

    def iterate(state: _State) -> _State:
        step_key, jitter_key = jr.split(jr.fold_in(key, state.iteration))
        leaps = jnp.ceil(_DURATION / typical(state.step_sizes))
        leaps = jnp.clip(
            leaps,
            1,
            where(state.warm, _MAX_LEAPS, _WARM_LEAPS + state.iteration // 2),
        )
        leaps = jnp.minimum(leaps, _MAX_LEAPS).astype(jnp.int32)
        # A first step of zero evaluates the starts, without compiling the density again.
        sizes = state.step_sizes * jr.uniform(
            jitter_key, (num_chains,), minval=0.7, maxval=1.2
        )
        sizes, leaps = (
            sizes * (state.iteration > 0),
            where(state.iteration > 0, leaps, 1),
        )

        items = state.chains, sizes, jr.split(step_key, num_chains)
        shared = model, log_likelihood, state.variance, leaps
        chains, acceptance = model.execution.map(
            advance, items, *shared, footprint=footprint + 32 * dim
        )
        state = jax.lax.cond(
            state.warm,
            lambda: _collect(state, chains.position),
            lambda: _warm_up(state, chains, acceptance),
        )
        model.execution.report(
            "chains: step {:.0f}, {:.0f} snapshots", state.iteration, state.taken
        )
        return eqx.tree_at(
            lambda s: (s.chains, s.iteration, s.gradients),
            state,
            (chains, state.iteration + 1, state.gradients + num_chains * leaps),
        )

    zero, no = jnp.zeros((), jnp.int32), jnp.array(False)
    state = _State(
        chains=hmc.HMCState._make(
            (starts, jnp.full(num_chains, -jnp.inf, starts.dtype), 0 * starts)
        ),
        step_sizes=jnp.full(num_chains, 0.5 * dim**-0.25, starts.dtype),
        variance=where(starts.var(axis=0) > 0, starts.var(axis=0), 1),
        iteration=zero,
        warm=no,
        settled=no,
        level=jnp.array(-jnp.inf, starts.dtype),
        snapshots=jnp.zeros((num_snapshots, num_chains, dim)),
        taken=zero,
        since=zero,
        gradients=jnp.zeros(()),
    )
    state = jax.lax.while_loop(lambda s: s.taken < num_snapshots, iterate, state)

    positions = state.snapshots.reshape(-1, dim)
    between = finite_or(
        state.snapshots.mean(axis=0).var(axis=0) / positions.var(axis=0), 1
    ).max()
    stranded = ~jnp.isfinite(state.chains.logdensity)
    return Population(
        positions=positions[:count],
        log_weights=where(
            jnp.tile(stranded, num_snapshots), -jnp.inf, -math.log(count)
        )[:count],
        words=jnp.tile(jr.key_data(key), (count, 1)),
        ess=jnp.minimum(num_chains / between, count) * (1 - stranded.mean()),
        report=Report(
            failure=first_failure((stranded.all(), Failure.IMPOSSIBLE_DATA)),
            doubts=doubt_if((between > _STUCK) | ~state.settled, Doubt.CHAINS_DISAGREE),
            evaluations=state.gradients,
        ),
        has_evidence=False,
    )
