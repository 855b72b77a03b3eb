"""Sequential Monte Carlo from a mixture fitted to given points, to a target density.

Stage by stage the particles follow reference^(1 - β) × target^β. Each stage raises β as
far as halves the ESS, resamples, and moves the particles until they have forgotten where
they were. Each half of the particles is moved with a mixture fitted to the other half,
so that no particle has shaped its own proposal.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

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
# The mean correlation with their starts at which moves stop, and the limit on moves.
_MEMORY, _MOVES = 0.35, 24
_FINAL_MEMORY, _FINAL_MOVES = 0.08, 96
_LOCAL_ACCEPTANCE = 0.3
_TOO_REDUNDANT = 8
_MOSTLY_JUMPS, _FEW_JUMPS = 0.92, 0.25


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
    redundancy: Scalar  # Particles for each effective one.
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


def _propose(
    mixture: Mixture, positions: Positions, step: Array, normal: Array, uniform: Array
) -> Positions:
    """An autoregressive step within one component, reversible for the mixture.

    A step of one takes any component, and so is an independent draw.
    """
    log_shares = jnp.where(
        step == 1, mixture.log_weights[:, None], mixture.log_joint(positions)
    )
    totals = jnp.cumsum(jnp.exp(log_shares - log_shares.max(axis=0)), axis=0)
    component = (totals < uniform * totals[-1]).sum(axis=0)
    mean, step = mixture.means[component], step[:, None]
    shock = (mixture.factors[component] * normal[:, None]).sum(axis=2)
    return mean + jnp.sqrt(1 - step**2) * (positions - mean) + step * shock


def _halves(values: Array) -> Array:
    return values.reshape(2, -1, *values.shape[1:])


def _move(
    target: Target, model: Model, state: _State, mixtures: Mixture, key: PRNGKeyArray
) -> tuple[_State, Array]:
    """One Metropolis step, and each particle's correlation with its old self.

    In stage zero it makes the first draws, so the likelihood is compiled only once.
    """
    old, kernel, first = state.particles, state.kernel, state.stages == 0
    count, dim = old.positions.shape
    normal_key, uniform_key, word_key = jr.split(key, 3)
    choice, pick, luck = jr.uniform(uniform_key, (3, count))
    jump = first | (choice < kernel.jumps)
    inputs = (
        old.positions,
        jnp.where(jump, 1, kernel.step),
        jr.normal(normal_key, (count, dim)),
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
        state.reference.log_prob(positions) + math.log1p(-1 / _PRIOR_STRIDE),
        log_prior - math.log(_PRIOR_STRIDE),
    )
    new = _Particles(
        positions, words, finite_or(log_prior + log_likelihood, -jnp.inf), log_reference
    )

    both = jnp.concatenate([_halves(old.positions), _halves(positions)], axis=1)
    before, after = jnp.split(jax.vmap(Mixture.log_prob)(mixtures, both), 2, axis=1)
    log_ratio = (
        state.beta * (new.log_target - old.log_target)
        + (1 - state.beta) * (new.log_reference - old.log_reference)
        + (before - after).ravel()
    )
    accepted = first | (jnp.log(luck) < log_ratio)

    # A local step stays with its component, which is part of what it remembers.
    local_memory = (1 + jnp.sqrt(1 - kernel.step**2)) / 2
    jump_rate, local_rate = accepted.mean(where=jump), accepted.mean(where=~jump)
    step = kernel.step * jnp.exp(finite_or(local_rate - _LOCAL_ACCEPTANCE, 0))
    jumps = jnp.where(
        jump_rate < local_rate * (1 - local_memory), _FEW_JUMPS, _MOSTLY_JUMPS
    )
    jumps = jnp.where(jump_rate < 0.1, _FEW_JUMPS, jumps)
    changed = (
        select(accepted, new, old),
        _Kernel(jumps, jnp.clip(step, 1e-3, 0.99)),
        state.cost + cost,
    )
    state = eqx.tree_at(lambda s: (s.particles, s.kernel, s.cost), state, changed)
    return state, jnp.where(accepted, jnp.where(jump, 0, local_memory), 1)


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
        redundancy=state.redundancy,
        stages=state.stages,
        cost=state.cost,
    )

    def unmixed(carry: tuple[_State, Array, Count]) -> Flag:
        _, memory, moves = carry
        needed = memory.mean() > jnp.where(beta == 1, _FINAL_MEMORY, _MEMORY)
        possible = state.log_evidence > -jnp.inf
        return needed & possible & (moves < jnp.where(beta == 1, _FINAL_MOVES, _MOVES))

    def move(carry: tuple[_State, Array, Count]) -> tuple[_State, Array, Count]:
        state, memory, moves = carry
        state, kept = _move(target, model, state, mixtures, jr.fold_in(key, moves))
        return state, memory * kept, moves + 1

    carry = state, jnp.ones(count), jnp.zeros((), jnp.int32)
    state, memory, _ = jax.lax.while_loop(unmixed, move, carry)
    # Siblings correlate by the product of their memories, and older kinship fades.
    siblings = (jax.ops.segment_sum(memory, parents, count) ** 2).sum() - (
        memory**2
    ).sum()
    redundancy = 1 + siblings / count + (state.redundancy - 1) * memory.mean() ** 2
    model.execution.report("tempering: stage {:.0f}, β = {:.3g}", state.stages, beta)
    return eqx.tree_at(
        lambda s: (s.redundancy, s.stages), state, (redundancy, state.stages + 1)
    )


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
        kernel=_Kernel(zero + _MOSTLY_JUMPS, zero + 0.5),
        beta=zero,
        log_evidence=zero,
        redundancy=zero + 1,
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
        ess=count / state.redundancy,
        report=Report(
            failure=failure,
            doubts=doubt_if(state.redundancy > _TOO_REDUNDANT, Doubt.LOW_ESS),
            stages=state.stages - 1,
            evaluations=evaluations,
            inversions=inversions,
            inversions_converged=converged,
        ),
    )
