"""Sequential Monte Carlo from a mixture fitted to given points, to a target density.

Stage by stage the particles follow reference^(1 - β) × target^β. Each stage raises β as
far as halves the ESS, resamples, and moves the particles until they have forgotten where
they were. If the moves shift the population as a whole, it had not settled, and the next
stage keeps β as it is. So it does, once, if copies of a particle are stuck at β = 1.

Two stages come before these, inside the same loop so that the likelihood is compiled only
once. One tries to reach the target by reweighting the particles of an earlier round, and
the other draws from the reference.
"""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from .._backend.storing import beside, keep
from .._numerics.selecting import select, take, where
from .._numerics.statistics import effective_size, finite_or, log_total, resample
from .._problem.model import Model
from .._problem.stages import Population, Report
from .._status import Doubt, Failure, doubt_if, first_failure
from .._types import Count, Flag, LogWeights, Positions, Scalar
from .mixture import Mixture
from .moves import Kernel, fit_halves, heavy_tailed, log_probs, num_components
from .student import StudentMixture

# From positions and the bits of their keys, to log likelihoods and three totals of cost.
Target = Callable[[Positions, Array], tuple[LogWeights, Float[Array, " 3"]]]

GROUP = 16  # Particles that share a key, so that its random draws are made only once.
_REWEIGHT, _DRAW = -1, 0
_PRIOR_STRIDE = 16  # One first draw in this many is from the prior, in case of a miss.
_WIDENING = 0.6  # The reference's scale is 1 + this / √dim times the fitted one.
_ESS_KEPT, _ESS_REWEIGHTED = 0.5, 0.6
_HEAVIEST = 12  # In mean weights. One heavy outlier spoils the spread, but not the ESS.
_SMALLEST_LOG_STEP, _BISECTIONS = -80.0, 14
# Moves stop at this mean memory and this redundancy, or else at this number of moves.
_MIXING, _FINAL_MIXING = (0.35, 1.5, 24), (0.1, 1.15, 64)
_DRIFT = 3  # Standard errors.
_STUCK = 1.5  # A final redundancy that is worth one more stage, with a new mixture.
_TOO_REDUNDANT = 8  # Particles for each effective one, at which to warn.


class _Particles(eqx.Module):
    positions: Positions
    words: UInt32[Array, "particles 2"]
    log_target: LogWeights
    log_reference: LogWeights

    def gains(self) -> LogWeights:
        return finite_or(self.log_target - self.log_reference, -jnp.inf)


class _State(eqx.Module):
    particles: _Particles
    reference: Mixture  # Once for each half of the particles.
    kernel: Kernel
    beta: Scalar
    log_evidence: Scalar
    family: Int[Array, " particles"]  # Shared by the copies of one ancestor.
    memory: Float[Array, " particles"]  # The correlation with that ancestor.
    redundancy: Scalar  # Particles for each effective one.
    settled: Flag
    stage: Count
    cost: Float[Array, " 3"]


class _Fixed(eqx.Module):
    """What the moves of one stage share. It is made outside their optimised loop."""

    proposal: StudentMixture
    both: StudentMixture  # The proposal and the reference, for one set of kernels.
    opening: Flag
    is_given: Bool[Array, " particles"]
    given: Positions  # In place of a proposal.

    @classmethod
    def of(cls, model: Model, state: _State, mixtures: Mixture) -> "_Fixed":
        pair = jax.tree.map(lambda *x: jnp.stack(x), mixtures, state.reference)
        both, current = heavy_tailed(pair), state.particles.positions
        opening, reweight = state.stage <= _DRAW, state.stage == _REWEIGHT
        draw, place = np.divmod(np.arange(len(current)), _PRIOR_STRIDE)
        from_prior = model.prior_draws[draw % len(model.prior_draws)]
        is_given = reweight | (opening & (place == 0))
        given = where(reweight, current, from_prior)
        return cls(take(both, 0), both, opening, is_given, given)


def _next_step(gains: LogWeights, remaining: Scalar) -> Scalar:
    aim, gains = _ESS_KEPT * jnp.isfinite(gains).sum(), gains - gains.max()

    def bisect(index: Count, ends: Array) -> Array:
        middle = where(index == 0, ends[1], (ends[0] + ends[1]) / 2)
        weights = keep(jnp.exp(jnp.exp(middle) * gains))
        enough = weights.sum() ** 2 >= aim * (weights**2).sum()
        return where(enough == jnp.array([True, False]), middle, ends)

    top = jnp.log(remaining)
    low, _ = jax.lax.fori_loop(
        0, _BISECTIONS, bisect, top + jnp.array([_SMALLEST_LOG_STEP, 0])
    )
    return where(low == top, remaining, jnp.exp(low))


def _mix_with_prior(log_fitted: LogWeights, log_prior: LogWeights) -> LogWeights:
    fitted = log_fitted + math.log(_PRIOR_STRIDE - 1)
    total = 1 + jnp.exp(-jnp.abs(fitted - log_prior))
    return jnp.maximum(fitted, log_prior) + jnp.log(total / _PRIOR_STRIDE)


def _move(
    target: Target, model: Model, fixed: _Fixed, state: _State, key: PRNGKeyArray
) -> _State:
    old, opening = state.particles, fixed.opening
    count = len(old.positions)
    move_key, word_key = jr.split(key)
    move = state.kernel.propose(fixed.proposal, old.positions, opening, move_key)
    positions = select(fixed.is_given, fixed.given, move.positions)

    words = keep(jr.bits(word_key, (count // GROUP, 2), jnp.uint32))
    positions, words = keep(positions), jnp.repeat(words, GROUP, axis=0)
    log_likelihood, cost = target(positions, words)
    log_prior = jax.vmap(model.log_prior)(positions)
    log_proposal, log_fitted = jax.vmap(log_probs, (0, None))(fixed.both, positions)
    log_reference = beside(_mix_with_prior, log_fitted, log_prior)
    log_target = finite_or(log_prior + log_likelihood, -jnp.inf)
    gain = state.beta * (log_target - old.log_target)
    gain += (1 - state.beta) * (log_reference - old.log_reference)
    accepted = keep(opening | (gain - log_proposal > move.threshold))

    # Kin correlate by the product of their memories.
    memory = state.memory * where(accepted, move.memory, 1)
    kin = jax.ops.segment_sum(memory, state.family, count)
    return dataclasses.replace(
        state,
        particles=select(
            accepted, _Particles(positions, words, log_target, log_reference), old
        ),
        kernel=state.kernel.tuned(move, accepted),
        memory=memory,
        redundancy=1 + (kin**2 - memory**2).mean(),
        cost=state.cost + cost,
    )


def _families(state: _State) -> Array:
    """A particle that has not got away from its family stays in it."""
    count, near = len(state.family), state.memory > 0.5
    index = jnp.arange(count)
    eldest = jax.ops.segment_min(where(near, index, count), state.family, count)
    return where(near, eldest[state.family], index)


def _stage(
    target: Target,
    model: Model,
    earlier: Population,
    state: _State,
    key: PRNGKeyArray,
) -> _State:
    count, dim = state.particles.positions.shape
    gains, opening = state.particles.gains(), state.stage <= _DRAW
    step = where(opening | ~state.settled, 0, _next_step(gains, 1 - state.beta))
    log_weights = where(jnp.isfinite(gains), step * gains, -jnp.inf)
    beta = where(step == 1 - state.beta, 1, state.beta + step)
    arrived = (beta == 1) & (state.beta < 1)
    parents = resample(where(opening, earlier.log_weights, log_weights), count, key)
    parents = where(state.stage == _REWEIGHT, jnp.arange(count), parents)
    particles = take(state.particles, parents)

    mixtures = fit_halves(particles.positions)
    widened = take(mixtures, jnp.zeros(2, int)).widened(1 + _WIDENING / math.sqrt(dim))
    mixtures = select(opening, widened, mixtures)
    log_ratio = where(opening, 0, log_total(log_weights) - math.log(count))
    state = dataclasses.replace(
        state,
        particles=particles,
        reference=select(opening, widened, state.reference),
        beta=beta,
        log_evidence=state.log_evidence + log_ratio,
        family=_families(state)[parents],
        memory=jnp.ones(count),
    )
    fixed = _Fixed.of(model, state, mixtures)
    limits = where(beta == 1, jnp.array(_FINAL_MIXING), jnp.array(_MIXING))

    def unmixed(carry: tuple[_State, Count]) -> Flag:
        state, moves = carry
        needed = (state.memory.mean() > limits[0]) | (state.redundancy > limits[1])
        return needed & (state.log_evidence > -jnp.inf) & (moves < limits[2])

    def move(carry: tuple[_State, Count]) -> tuple[_State, Count]:
        state, moves = carry
        return _move(target, model, fixed, state, jr.fold_in(key, moves)), moves + 1

    state, _ = jax.lax.while_loop(unmixed, move, (state, jnp.zeros((), jnp.int32)))
    change = state.particles.gains() - particles.gains()
    drifted = change.sum() ** 2 > _DRIFT**2 * (change**2).sum()
    stuck = arrived & (state.redundancy > _STUCK)
    model.execution.report("tempering: stage {:.0f}, β = {:.3g}", state.stage, beta)
    return dataclasses.replace(
        state, settled=opening | ~(drifted | stuck), stage=state.stage + 1
    )


def temper(
    target: Target,
    model: Model,
    earlier: Population,
    log_earlier: LogWeights,
    max_stages: int,
    key: PRNGKeyArray,
) -> tuple[Population, LogWeights]:
    """Particles from prior × target, and that product's log at each.

    `earlier` gives the starting points. If they follow a density, `log_earlier` is its
    log at each, and otherwise NaN.
    """
    count, dim = earlier.positions.shape
    size, zero, zeros = num_components(dim), jnp.zeros(()), jnp.zeros(count)
    means, square = jnp.zeros((2, size, dim)), jnp.zeros((2, size, dim, dim))

    def reweighted(state: _State) -> tuple[LogWeights, Flag]:
        log_ratio = state.particles.log_target - log_earlier
        log_weights = finite_or(earlier.log_weights + log_ratio, -jnp.inf)
        enough = effective_size(log_weights) >= _ESS_REWEIGHTED * count
        enough &= jax.nn.softmax(log_weights).max() * count <= _HEAVIEST
        return log_weights, enough & (state.stage == _REWEIGHT + 1)

    def advance(
        carry: tuple[_State, LogWeights, Flag],
    ) -> tuple[_State, LogWeights, Flag]:
        state = _stage(
            target,
            model,
            earlier,
            carry[0],
            jr.fold_in(key, carry[0].stage + 1),
        )
        return state, *reweighted(state)

    def unfinished(carry: tuple[_State, LogWeights, Flag]) -> Flag:
        state, _, reached = carry
        possible = (state.stage <= max_stages) & (state.log_evidence > -jnp.inf)
        return ~reached & possible & ((state.beta < 1) | ~state.settled)

    state = _State(
        particles=_Particles(earlier.positions, earlier.words, zeros, zeros),
        reference=Mixture(jnp.zeros((2, size)), means, square, square),
        kernel=Kernel.untuned(),
        beta=zero,
        log_evidence=zero,
        family=jnp.arange(count),
        memory=zeros,
        redundancy=zero + 1,
        settled=jnp.array(True),
        stage=where(jnp.isnan(log_earlier[0]), _DRAW, _REWEIGHT).astype(jnp.int32),
        cost=jnp.zeros(3),
    )
    carry = state, zeros, jnp.array(False)
    state, log_weights, reached = jax.lax.while_loop(unfinished, advance, carry)

    kept = effective_size(log_weights) / effective_size(earlier.log_weights)
    ess = where(reached, earlier.ess * jnp.minimum(kept, 1), count / state.redundancy)
    failure = first_failure(
        (~(state.log_evidence > -jnp.inf), Failure.IMPOSSIBLE_DATA),
        (~reached & (state.beta < 1), Failure.STALLED),
    )
    evaluations, inversions, converged = state.cost
    report = Report(
        failure=failure,
        doubts=doubt_if(ess * _TOO_REDUNDANT < count, Doubt.LOW_ESS),
        stages=jnp.maximum(state.stage - 1, 0),
        evaluations=evaluations,
        inversions=inversions,
        inversions_converged=converged,
    )
    log_weights = where(reached, log_weights, state.log_evidence - math.log(count))
    final = state.particles
    return Population(
        final.positions, log_weights, final.words, ess, report
    ), final.log_target
