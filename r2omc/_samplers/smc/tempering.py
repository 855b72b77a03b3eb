"""Tempered sequential Monte Carlo, from a guess at the posterior to the posterior itself.

The particles follow reference^(1 - β) × target^β, where the reference is a mixture fitted
to some starting points, blended with the prior. Each stage fits mixtures to the particles,
moves them with those, raises β as far as halves the effective sample size, and resamples.
See Del Moral, Doucet and Jasra (2006), "Sequential Monte Carlo samplers".

Weights cannot show mass where there is no particle. So particles that start too close
together reach β = 1 too close together, with a healthy ESS. They are therefore moved in
sweeps. A sweep lasts until the particles are nearly uncorrelated with where it began, and
sweeps go on until one leaves their distribution unchanged.
"""

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Key, PRNGKeyArray, UInt32

from ..._backend import control
from ..._backend.compiling import compiled
from ..._backend.keys import wrap_key
from ..._numerics.selecting import branch, select, take, where
from ..._numerics.statistics import effective_size, finite_or, resample
from ..._problem.stages import Population, Report
from ..._status import Doubt, Failure, code_if, first_failure
from ..._types import Count, Flag, KeyData, LogWeights, Positions, Scalar
from ..evidence import Bridge
from ..mixing import (
    Origin,
    emphasis,
    has_drifted,
    has_neglected_tail,
    influx,
    redundancy,
)
from ..student import StudentMixture
from ..target import Target
from .evaluation import Evaluation, evaluate
from .moves import Kernel, Move, fit_halves, heavy_tailed, log_probs, unfitted

_PRIOR_STRIDE = 4  # One first draw in this many is from the prior: starts can mislead.
_WIDENING = 0.6  # The reference's scale is 1 + this / √dim times the fitted one.
_FEWEST_POSSIBLE = 1 / 16  # First draws go on until this share has a positive density.
_ESS_KEPT = 0.5  # The usual compromise between many stages and noisy ones.
_SMALLEST_LOG_STEP, _BISECTIONS = -80.0, 12  # Enough for log likelihoods of -1e35.
# Moves stop at these autocorrelations: while β < 1, in the first sweep at β = 1, and in
# later ones. Those follow a drift, which suggests a tail that mixes slowly.
_CORRELATION, _FINAL_CORRELATION, _LEAST_CORRELATION = 0.5, 0.12, 0.04
_STAGE_MOVES = 16  # After this many, a new mixture helps more than another move.
# Refit early once this share of the particles has moved where the mixture has little mass.
_OUTGROWN = 0.2
_SWEEP_MOVES, _FINAL_MOVES = 128, 256  # The most in one sweep, and in all at β = 1.
_TAIL_MOVES = 16  # The fewest at β = 1, if the mixture has too little mass in a tail.
_LAST_SWEEP = 0.5  # The least share of all moves at β = 1 in the last sweep.
# A sweep that ends with a higher autocorrelation cannot show that the particles settled.
_SLOW_CORRELATION = 0.5
_TOO_REDUNDANT = 8  # Particles for each effective one, at which to warn.


class _Particles(eqx.Module):
    """Positions, the keys they were evaluated with, and log densities."""

    positions: Positions
    key_data: UInt32[Array, "particles 2"]
    log_target: LogWeights
    log_reference: LogWeights

    @property
    def possible(self) -> Bool[Array, " particles"]:
        return self.log_target > -jnp.inf

    def log_tempered(self, beta: Scalar) -> LogWeights:
        return beta * self.log_target + (1 - beta) * self.log_reference


class _State(eqx.Module):
    particles: _Particles
    beta: Scalar
    mixtures: StudentMixture  # One for each half of the particles.
    reference: StudentMixture  # The first of those, without the prior's share.
    kernel: Kernel
    origin: Origin  # Where the current sweep began.
    autocorrelation: Scalar
    influx: Float[Array, " particles"]  # Summed over this sweep; see `mixing.influx`.
    log_ratios: LogWeights  # Log target / mixture at each particle.
    bridge: Bridge
    settled: Flag  # Whether β = 1, and this sweep has not shifted the particles.
    has_tail: Flag
    stage: Count
    sweep_moves: Count
    final_moves: Count
    cost: Float[Array, " 3"]
    key_data: KeyData  # Of the key from which each stage's is derived.
    stage_moves: Count
    mixing: Flag  # Whether this stage needs another move.
    running: Flag  # Whether another stage is needed.


@compiled(hot=False)
def _start(starts: Positions, key: PRNGKeyArray) -> _State:
    """Particles that count as impossible, so that their first move draws them afresh."""
    count, dim = starts.shape
    nowhere, zero = jnp.full(count, -jnp.inf, float), jnp.zeros((), jnp.int32)
    return _State(
        particles=_Particles(starts, jnp.zeros((count, 2), jnp.uint32), *[nowhere] * 2),
        beta=jnp.zeros(()),
        mixtures=unfitted(dim),
        reference=unfitted(dim),
        kernel=Kernel.untuned(),
        origin=Origin.unknown(count, dim),
        autocorrelation=jnp.ones(()),
        influx=jnp.zeros(count),
        bridge=Bridge.empty(),
        log_ratios=jnp.zeros(count),
        settled=jnp.array(False),
        has_tail=jnp.array(False),
        stage=zero,
        sweep_moves=zero,
        final_moves=zero,
        cost=jnp.zeros(3),
        key_data=jr.key_data(key),
        stage_moves=zero,
        mixing=jnp.array(True),
        running=jnp.array(True),
    )


def _stage_keys(state: _State) -> Key[Array, " 2"]:
    """One for the moves, and one for resampling."""
    return jr.split(jr.fold_in(wrap_key(state.key_data), state.stage))


@compiled(precise=True)
def _fit(state: _State) -> _State:
    """Fit the mixtures that will move the particles. The first are the reference too."""
    now, first = state.particles, state.stage == 0
    count, dim = now.positions.shape
    # The reference is one density, so at first both halves are given the same points.
    points = where(first, jnp.tile(now.positions[: count // 2], (2, 1)), now.positions)
    fitted = fit_halves(points, emphasis(state.log_ratios))
    fitted = fitted.widened(where(first, 1 + _WIDENING / math.sqrt(dim), 1))
    state = replace(
        state,
        mixtures=heavy_tailed(fitted),
        mixing=jnp.array(True),
        stage_moves=jnp.zeros((), jnp.int32),
    )

    def new_sweep() -> _State:
        return replace(
            state,
            origin=Origin.of(now.positions, now.log_target, fitted.whiteners[0, -1]),
            autocorrelation=jnp.ones(()),
            influx=jnp.zeros(count),
            bridge=Bridge.empty(),
            sweep_moves=jnp.zeros((), jnp.int32),
        )

    state = jax.lax.cond(first | state.settled, lambda: state, new_sweep)
    return replace(state, reference=branch(first, state.mixtures, state.reference))


def _reweight(particles: _Particles, beta: Scalar) -> tuple[LogWeights, Scalar]:
    """The highest β that keeps enough of the ESS, and the weights that lead there."""
    gains = finite_or(particles.log_target - particles.log_reference, -jnp.inf)
    aim, gains = _ESS_KEPT * particles.possible.sum(), gains - gains.max()

    def bisect(index: Count, ends: Array) -> Array:
        middle = where(index == 0, ends[1], ends.mean())
        enough = effective_size(jnp.exp(middle) * gains) >= aim
        return where(enough == np.array([True, False]), middle, ends)

    whole = jnp.log1p(-beta)
    ends = whole + jnp.array([_SMALLEST_LOG_STEP, 0])
    log_step = jax.lax.fori_loop(0, _BISECTIONS, bisect, ends)[0]
    step = jnp.exp(log_step)
    return step * gains, where(log_step == whole, 1, beta + step)


@compiled(precise=True)
def _propose(
    state: _State, prior_draws: Float[Array, "draws params"]
) -> tuple[Move, KeyData]:
    """A move, and a key to evaluate it with. An impossible particle is drawn afresh."""
    old = state.particles
    move_key, key = jr.split(jr.fold_in(_stage_keys(state)[0], state.stage_moves))
    move = state.kernel.propose(state.mixtures, old.positions, ~old.possible, move_key)
    draw, place = np.divmod(np.arange(len(old.positions)), _PRIOR_STRIDE)
    draw = (draw + state.sweep_moves * (draw[-1] + 1)) % len(prior_draws)
    from_prior = ~old.possible & (place == 0)
    positions = select(from_prior, prior_draws[draw], move.positions)
    return replace(move, positions=positions), jr.key_data(key)


@compiled(precise=True)
def _accept(state: _State, move: Move, found: Evaluation) -> _State:
    """The Metropolis-Hastings step, and what it shows of the mixing."""
    old, beta, positions = state.particles, state.beta, move.positions
    log_reference = jax.lax.cond(
        beta < 1,
        lambda: jnp.logaddexp(
            log_probs(state.reference, positions) + math.log(_PRIOR_STRIDE - 1),
            found.log_prior,
        ),
        lambda: old.log_reference,
    )
    proposed = _Particles(positions, found.key_data, found.log_target, log_reference)

    # Both kinds of move are reversible for the mixture, so only these ratios matter.
    before = old.log_tempered(beta) - move.log_proposal_before
    after = proposed.log_tempered(beta) - log_probs(state.mixtures, positions)
    accepted = ~old.possible | (jnp.log(move.uniform_draw) < after - before)
    new = select(accepted, proposed, old)
    state = replace(
        state,
        particles=new,
        kernel=state.kernel.tuned(move.jump, accepted),
        autocorrelation=state.origin.autocorrelation(new.positions),
        influx=state.influx + where(accepted, influx(before, after), 0),
        log_ratios=where(accepted, after, before),
        has_tail=(beta == 1) & (state.has_tail | has_neglected_tail(before)),
        bridge=state.bridge.add(before, after, move.jump),
        sweep_moves=state.sweep_moves + 1,
        final_moves=state.final_moves + (beta == 1),
        stage_moves=state.stage_moves + 1,
        cost=state.cost + found.cost,
    )
    return replace(state, mixing=_needs_move(state))


def _is_decorrelated(state: _State) -> Flag:
    chance = 2 / math.sqrt(len(state.particles.positions))
    has_moved = state.final_moves > state.sweep_moves
    final = where(has_moved, _LEAST_CORRELATION, _FINAL_CORRELATION)
    return state.autocorrelation < where(state.beta == 1, final, _CORRELATION) + chance


def _is_long_enough(state: _State) -> Flag:
    """Particles that were slow to settle may still be creeping, and need a long sweep."""
    enough = state.final_moves >= _TAIL_MOVES * state.has_tail
    return enough & (state.sweep_moves >= _LAST_SWEEP * state.final_moves)


def _needs_move(state: _State) -> Flag:
    """A stage goes on until the particles are decorrelated, or need new mixtures."""
    scarce = state.particles.possible.mean() < _FEWEST_POSSIBLE
    # A sweep's first stage is kept short, since spreading particles need new mixtures.
    too_short = (state.sweep_moves > state.stage_moves) & ~_is_long_enough(state)
    outgrown = (state.beta == 1) & (state.influx.mean() > _OUTGROWN)
    unfinished = scarce | too_short | ~_is_decorrelated(state)
    return unfinished & ~outgrown & (state.stage_moves < _STAGE_MOVES)


def _is_finished(state: _State, max_stages: int) -> Flag:
    # Correlation fades geometrically at best, so a sweep that is behind will not catch up.
    due = _FINAL_CORRELATION ** (state.sweep_moves / _SWEEP_MOVES)
    behind, done = state.autocorrelation > due, _is_long_enough(state)
    over = state.settled & where(_is_decorrelated(state), done, behind)
    over |= state.final_moves >= _FINAL_MOVES
    stalled = (state.stage >= max_stages) | ~state.particles.possible.any()
    return where(state.beta == 1, over, stalled)


def _next_stage(state: _State) -> _State:
    """Reweight and resample."""
    count, arrived = len(state.particles.positions), state.beta == 1
    log_weights, beta = _reweight(state.particles, state.beta)
    key = _stage_keys(state)[1]
    parents = where(arrived, jnp.arange(count), resample(log_weights, count, key))
    particles, log_ratios = take((state.particles, state.log_ratios), parents)
    return replace(
        state,
        particles=particles,
        log_ratios=log_ratios,
        beta=beta,
        stage=state.stage + 1,
    )


@compiled(precise=True)
def _end_stage(state: _State, max_stages: int) -> _State:
    now = state.particles
    drifted = has_drifted(state.origin, now.positions, now.log_target, state.influx)
    state = replace(state, settled=(state.beta == 1) & ~drifted)
    state = replace(state, running=~_is_finished(state, max_stages))
    return jax.lax.cond(state.running, _next_stage, lambda state: state, state)


@compiled(hot=False, precise=True)
def _conclude(state: _State) -> Population:
    final, count = state.particles, len(state.particles.positions)
    ess = count / redundancy(final.positions)
    failure = first_failure(
        (~final.possible.any(), Failure.IMPOSSIBLE_DATA),
        (state.beta < 1, Failure.STALLED),
    )
    slow = ~state.settled | ~_is_long_enough(state)
    slow |= state.autocorrelation > _SLOW_CORRELATION
    doubts = code_if(ess * _TOO_REDUNDANT < count, Doubt.LOW_ESS)
    evaluations, inversions, converged = state.cost
    report = Report(
        failure=failure,
        doubts=doubts | code_if(slow & (failure == 0), Doubt.SLOW_MIXING),
        stages=state.stage,
        evaluations=evaluations,
        inversions=inversions,
        inversions_converged=converged,
    )
    log_evidence = state.bridge.log_evidence()
    log_weights = jnp.full(count, finite_or(log_evidence, 0) - math.log(count))
    known = jnp.isfinite(log_evidence)
    return Population(
        final.positions, log_weights, final.key_data, ess, report, has_evidence=known
    )


def temper(
    target: Target, starts: Positions, key: PRNGKeyArray, max_stages: int = 100
) -> tuple[Population, LogWeights]:
    """As many particles as there are starts, and the log target at each.

    The first half of the starts must be as good a guess as the whole. Only `evaluate`
    sees the model, so all other steps are compiled once for each shape.
    """

    def move(state: _State) -> _State:
        proposed, key_data = _propose(state, target.prior_draws)
        return _accept(state, proposed, evaluate(target, proposed.positions, key_data))

    def stage(state: _State) -> _State:
        target.execution.report(
            "tempering: stage {:.0f}, β = {:.3g}",
            state.stage,
            state.beta,
            done=state.beta,
        )
        state = control.while_loop(lambda state: state.mixing, move, _fit(state))
        return _end_stage(state, max_stages)

    state = control.while_loop(lambda state: state.running, stage, _start(starts, key))
    return _conclude(state), state.particles.log_target
