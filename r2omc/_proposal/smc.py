"""Sequential Monte Carlo from a mixture fitted to given points, to a target density.

Stage by stage the particles follow reference^(1 - β) × target^β. Each stage raises β as
far as halves the ESS, resamples, and moves the particles until they have forgotten where
they were. Each half of the particles is moved with a mixture fitted to the other half,
so that no particle has shaped its own proposal.
"""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._numerics.execution import select, take
from .._numerics.mixture import Mixture, fit_mixture
from .._numerics.statistics import effective_size, finite_or, log_total, resample
from .._problem.model import Model
from .._problem.stages import Population, Report
from .._status import Doubt, Failure, doubt_if, first_failure
from .._types import Count, Flag, LogWeights, Positions, Scalar

# From positions and the bits of their keys, to log densities and three totals of cost.
Target = Callable[[Positions, Array], tuple[LogWeights, Float[Array, " 3"]]]

_PRIOR_STRIDE = 16  # One first draw in this many is from the prior, in case of a miss.
_WIDENING = 0.6  # The reference's scale is 1 + this / √dim times the fitted one.
_ESS_KEPT = 0.5
_SMALLEST_LOG_STEP, _BISECTIONS = -80.0, 14
# Moves stop at this mean memory and this redundancy, or else at this number of moves.
_MIXING, _FINAL_MIXING = (0.35, 1.5, 32), (0.1, 1.15, 96)
_LOCAL_ACCEPTANCE = 0.35
_TOO_REDUNDANT = 8  # Particles for each effective one, at which to warn.
_FREEDOM = 3  # Degrees of freedom beyond the dimension.
_STEP_RANGE = 4  # Local steps lie within this factor of their tuned size.
_JUMP_SHARES = (0.3, 0.9)  # Jumps take more of the moves the more often they succeed.


class _Particles(eqx.Module):
    positions: Positions
    words: UInt32[Array, "particles 2"]
    log_target: LogWeights
    log_reference: LogWeights


class _Kernel(eqx.Module):
    """The share of independence jumps, and the step size of the other moves."""

    jumps: Scalar
    step: Scalar


class _State(eqx.Module):
    particles: _Particles
    reference: Mixture
    kernel: _Kernel
    beta: Scalar
    log_evidence: Scalar
    family: Int[Array, " particles"]  # Shared by copies of one ancestor.
    memory: Float[Array, " particles"]  # The correlation with that ancestor.
    stages: Count
    cost: Float[Array, " 3"]


def _components(dim: int) -> int:
    """As many as a thousand points can fit."""
    return 12 if dim <= 8 else 8 if dim <= 16 else 4


def _next_step(gains: LogWeights, remaining: Scalar) -> Scalar:
    aim = _ESS_KEPT * jnp.isfinite(gains).sum()

    def bisect(index: Count, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = ends
        middle = jnp.where(index == 0, high, (low + high) / 2)
        enough = effective_size(jnp.exp(middle) * gains) >= aim
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle)

    top = jnp.log(remaining)
    low, _ = jax.lax.fori_loop(0, _BISECTIONS, bisect, (top + _SMALLEST_LOG_STEP, top))
    return jnp.where(low == top, remaining, jnp.exp(low))


def _freedom(dim: int) -> int:
    """Of the t components. Heavy tails let a particle far from them move at all."""
    return _FREEDOM + dim


def _propose(
    mixture: Mixture, positions: Positions, step: Array, normal: Array, uniform: Array
) -> Positions:
    """An autoregressive step within one component, reversible for the t mixture.

    The component and its latent scale are drawn given the position. A step of one draws
    them afresh, and so is independent of the position.
    """
    dim, jump = positions.shape[1], step == 1
    freedom, squares = _freedom(dim), mixture.squares(positions)
    log_shares = jnp.where(
        jump, mixture.log_weights[:, None], mixture.log_joint(squares, freedom)
    )
    totals = jnp.cumsum(jnp.exp(log_shares - log_shares.max(axis=0)), axis=0)
    component = (totals < uniform * totals[-1]).sum(axis=0)
    own = jnp.take_along_axis(squares, component[None], axis=0)[0]
    shock, extra, base = jnp.split(normal, [dim, 2 * dim], axis=1)
    chi_squared = (base**2).sum(axis=1) + jnp.where(jump, 0, (extra**2).sum(axis=1))
    scale = step * jnp.sqrt((freedom + jnp.where(jump, 0, own)) / chi_squared)
    shock = scale[:, None] * (mixture.factors[component] * shock[:, None]).sum(axis=2)
    mean = mixture.means[component]
    return mean + jnp.sqrt(1 - step**2)[:, None] * (positions - mean) + shock


def _halves(values: Array) -> Array:
    return values.reshape(2, -1, *values.shape[1:])


def _move(
    target: Target, model: Model, state: _State, mixtures: Mixture, key: PRNGKeyArray
) -> _State:
    """One Metropolis step.

    In stage zero it makes the first draws, so the likelihood is compiled only once.
    """
    old, kernel, first = state.particles, state.kernel, state.stages == 0
    count, dim = old.positions.shape
    normal_key, uniform_key, word_key = jr.split(key, 3)
    choice, size, pick, luck = jr.uniform(uniform_key, (4, count))
    jump = first | (choice < kernel.jumps)
    # Local steps vary, because one size does not suit both ends of a funnel.
    steps = jnp.where(jump, 1, jnp.minimum(kernel.step * _STEP_RANGE ** (1 - 2 * size), 0.95))
    freedom = _freedom(dim)
    inputs = (
        old.positions,
        steps,
        jr.normal(normal_key, (count, 2 * dim + freedom)),
        pick,
    )
    positions = jax.vmap(_propose)(mixtures, *map(_halves, inputs)).reshape(count, dim)
    index = jnp.arange(count)
    from_prior = model.prior_draws[index // _PRIOR_STRIDE % len(model.prior_draws)]
    positions = select(first & (index % _PRIOR_STRIDE == 0), from_prior, positions)

    words = jr.bits(word_key, (count, 2), jnp.uint32)
    log_likelihood, cost = target(positions, words)
    log_prior = jax.vmap(model.log_prior)(positions)
    log_reference = jnp.logaddexp(
        state.reference.log_prob(positions, freedom) + math.log1p(-1 / _PRIOR_STRIDE),
        log_prior - math.log(_PRIOR_STRIDE),
    )
    new = _Particles(
        positions, words, finite_or(log_prior + log_likelihood, -jnp.inf), log_reference
    )

    both = jnp.concatenate([_halves(old.positions), _halves(positions)], axis=1)
    before, after = jnp.split(jax.vmap(lambda m, x: m.log_prob(x, freedom))(mixtures, both), 2, axis=1)
    log_ratio = (
        state.beta * (new.log_target - old.log_target)
        + (1 - state.beta) * (new.log_reference - old.log_reference)
        + (before - after).ravel()
    )
    accepted = first | (jnp.log(luck) < log_ratio)

    # A local step stays with its component, which is part of what it remembers.
    local_memory = (1 + jnp.sqrt(1 - steps**2)) / 2
    jump_rate, local_rate = accepted.mean(where=jump), accepted.mean(where=~jump)
    step = kernel.step * jnp.exp(finite_or(local_rate - _LOCAL_ACCEPTANCE, 0))
    jumps = jnp.clip(1.5 * jump_rate, *_JUMP_SHARES)
    return dataclasses.replace(
        state,
        particles=select(accepted, new, old),
        kernel=_Kernel(jumps, jnp.clip(step, 1e-3, 0.5)),
        memory=state.memory * jnp.where(accepted, jnp.where(jump, 0, local_memory), 1),
        cost=state.cost + cost,
    )


def _first_members(state: _State) -> Array:
    """For each particle, the least index among its family's members that remember."""
    count = len(state.family)
    index = jnp.where(state.memory > 0.5, jnp.arange(count), count)
    return jax.ops.segment_min(index, state.family, count)[state.family]


def _redundancy(state: _State) -> Scalar:
    """Particles for each effective one. Kin correlate by the product of their memories."""
    totals = jax.ops.segment_sum(state.memory, state.family, len(state.family))
    return 1 + (totals**2 - state.memory**2).mean()


def _stage(target: Target, model: Model, state: _State, key: PRNGKeyArray) -> _State:
    particles, first = state.particles, state.stages == 0
    count, dim = particles.positions.shape
    gains = finite_or(particles.log_target - particles.log_reference, -jnp.inf)
    step = jnp.where(first, 0, _next_step(gains, 1 - state.beta))
    log_weights = jnp.where(jnp.isfinite(gains), step * gains, -jnp.inf)
    beta = jnp.where(step == 1 - state.beta, 1, state.beta + step)
    parents = resample(log_weights, count, key)
    particles = take(particles, parents)

    mixtures = jax.vmap(lambda half: fit_mixture(half, _components(dim)))(
        _halves(particles.positions)[::-1]
    )
    widened = take(mixtures, jnp.zeros(2, int)).widened(1 + _WIDENING / math.sqrt(dim))
    mixtures = select(first, widened, mixtures)
    state = _State(
        particles=particles,
        reference=select(first, take(widened, 0), state.reference),
        kernel=state.kernel,
        beta=beta,
        log_evidence=state.log_evidence + log_total(log_weights) - math.log(count),
        # A particle that has not got away from its family passes that family on.
        family=jnp.where(state.memory > 0.5, _first_members(state), jnp.arange(count))[parents],
        memory=jnp.ones(count),
        stages=state.stages,
        cost=state.cost,
    )

    def unmixed(carry: tuple[_State, Count]) -> Flag:
        state, moves = carry
        memory, redundancy, limit = jnp.where(beta == 1, jnp.array(_FINAL_MIXING), jnp.array(_MIXING))
        needed = (state.memory.mean() > memory) | (_redundancy(state) > redundancy)
        return needed & (state.log_evidence > -jnp.inf) & (moves < limit)

    def move(carry: tuple[_State, Count]) -> tuple[_State, Count]:
        state, moves = carry
        return _move(target, model, state, mixtures, jr.fold_in(key, moves)), moves + 1

    state, _ = jax.lax.while_loop(unmixed, move, (state, jnp.zeros((), jnp.int32)))
    model.execution.report("tempering: stage {:.0f}, β = {:.3g}", state.stages, beta)
    return eqx.tree_at(lambda s: s.stages, state, state.stages + 1)


def temper(
    target: Target, model: Model, starts: Positions, max_stages: int, key: PRNGKeyArray
) -> Population:
    """Equally weighted particles from prior × target, as many as there are starts."""
    count, dim = starts.shape
    size, zero, zeros = _components(dim), jnp.zeros(()), jnp.zeros(count)
    square = jnp.zeros((size, dim, dim))
    state = _State(
        particles=_Particles(starts, jnp.zeros((count, 2), jnp.uint32), zeros, zeros),
        reference=Mixture(jnp.zeros(size), jnp.zeros((size, dim)), square, square),
        kernel=_Kernel(zero + _JUMP_SHARES[1], zero + 0.5),
        beta=zero,
        log_evidence=zero,
        family=jnp.arange(count),
        memory=zeros,
        stages=jnp.zeros((), jnp.int32),
        cost=jnp.zeros(3),
    )
    state = jax.lax.while_loop(
        lambda s: (s.beta < 1) & (s.stages <= max_stages) & (s.log_evidence > -jnp.inf),
        lambda s: _stage(target, model, s, jr.fold_in(key, s.stages)),
        state,
    )
    failure = first_failure(
        (~(state.log_evidence > -jnp.inf), Failure.IMPOSSIBLE_DATA),
        (state.beta < 1, Failure.STALLED),
    )
    evaluations, inversions, converged = state.cost
    return Population(
        positions=state.particles.positions,
        log_weights=zeros + state.log_evidence - math.log(count),
        words=state.particles.words,
        ess=count / _redundancy(state),
        report=Report(
            failure=failure,
            doubts=doubt_if(_redundancy(state) > _TOO_REDUNDANT, Doubt.LOW_ESS),
            stages=state.stages - 1,
            evaluations=evaluations,
            inversions=inversions,
            inversions_converged=converged,
        ),
    )
