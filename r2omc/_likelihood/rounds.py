"""Simulate, learn, and move to where the posterior is, until it stops changing.

Short rounds scout for the posterior, each with a new network. Once one finds it where it
was expected, the network stays, and each round doubles its pool of simulations and its
steps. The last round only simulates, for the checks. All are one loop, so that the
simulator and the training are compiled once.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics.selecting import select, take, where
from .._numerics.statistics import finite_or
from .._problem.model import Model
from .._problem.problem import Problem
from .._sampling.mixture import Mixture
from .._types import Count, Flag, LogWeights, Positions, Scalar
from . import focus
from .budget import BLOCK, Budget
from .critic import BATCH, Critic, normalise, train
from .features import Data, Features, OutputFeatures, PositionFeatures, Runs
from .focus import Focus
from .surrogate import Reach, Surrogate

_MOST_SCOUTING = 12  # Rounds. Each narrows the search some tenfold or more.
_SCOUTING_STEPS, _FIRST_STEPS, _MOST_STEPS = 200, 600, 4800
_MOST_EPOCHS = 12  # More would learn the simulations by heart.
# Simulations follow the likelihood to this power, over the observations' number to the
# second: the more there are, the less one output says about a narrow range of θ.
_POWER, _POWER_DECAY = 0.4, 0.15
_FIRST_TRUSTED, _TRUST_GROWTH = 2.0, 12.0  # Observations that a scout can bear.
_FOUND, _LOST = 0.25, 0.1  # The effective share of a round's draws, for the next round.
# The Kolmogorov-Smirnov distance between rounds that is worth no further one, for each
# thousand steps that the last took. It may also move by chance, as the runs do.
_SETTLED, _MOST_SETTLED = 0.016, 0.04
_RUNS_PER_OBSERVATION = 1000  # Runs shift the posterior by √(1 / this) of its width.
_OUTSIDE = 0.02  # The share of the posterior that may lie beyond the simulations.
_HELD_OUT_WIDENING = 1.4  # A narrower spread of true values would hide a bias.
_SCALING_RUNS = 4096  # Enough for the outputs' covariance.


class Pool(eqx.Module):
    """Simulations, and the least and greatest outputs of all there have been."""

    positions: Float[Array, "runs params"]
    runs: Runs
    limits: Float[Array, "2 columns"]


class Plan(eqx.Module):
    """The next round: it fills rows `start` to `stop` of the pool, and trains on all."""

    reach: Reach
    points: Positions
    start: Count
    stop: Count
    steps: Count
    scouting: Flag
    checking: Flag


class Learned(eqx.Module):
    """The latest likelihood.

    Attributes:
        points: Draws from its posterior.
        earlier: The networks as they were a round ago.
        sound: Whether that posterior was found, and lies where there were simulations.
    """

    surrogate: Surrogate
    outputs: OutputFeatures
    points: Positions
    earlier: Critic
    sound: Flag


class State(eqx.Module):
    pool: Pool
    plan: Plan
    learned: Learned
    round: Count
    spent: Count
    done: Flag


class Rounds(eqx.Module):
    """The steps of the loop.

    Attributes:
        broad: A fit to the prior and the optima, which keeps a share of the simulations.
    """

    model: Model
    data: Data
    broad: Mixture
    budget: Budget = eqx.field(static=True)

    def _log_prior(self, positions: Positions) -> LogWeights:
        return jax.vmap(self.model.log_prior)(positions)

    def _reach(self, near: Mixture, points: Positions, broadly: Flag) -> Reach:
        both = self._log_prior(jnp.vstack([points, self.model.prior_draws]))
        log_prior, known = jnp.split(both, [len(points)])
        lowest = known.min(where=jnp.isfinite(known), initial=jnp.inf)
        mixture = focus.joined(near, select(broadly, self.broad, near))
        return Reach.of(mixture, points, log_prior, lowest)

    def _simulate(self, pool: Pool, plan: Plan, key: PRNGKeyArray) -> Pool:
        model, count = self.model, len(self.data.observed)
        draw_key, run_key = jr.split(key)

        def block(index: Count, pool: Pool) -> Pool:
            rows = index * BLOCK + jnp.arange(BLOCK)
            # The rows of a held-out data set share a position.
            shared = where(plan.checking, rows // count, rows)
            positions = jax.vmap(
                lambda row: focus.draw(
                    plan.reach.mixture, 1, jr.fold_in(draw_key, row)
                )[0]
            )(shared)
            allowed = self._log_prior(positions) > plan.reach.least_log_prior
            positions = select(allowed, positions, plan.points[shared % focus.POINTS])
            runs = model.execution.map(
                lambda item, model, columns: model.simulate(*item)[columns],
                (positions, jr.split(jr.fold_in(run_key, index), BLOCK)),
                *(model, self.data.columns),
                footprint=model.footprint,
            ).astype(pool.runs.dtype)
            finite = jnp.isfinite(runs)
            least = jnp.minimum(
                pool.limits[0], where(finite, runs, jnp.inf).min(axis=0)
            )
            most = jnp.maximum(
                pool.limits[1], where(finite, runs, -jnp.inf).max(axis=0)
            )
            put = jax.lax.dynamic_update_slice_in_dim
            return Pool(
                put(pool.positions, positions, rows[0], 0),
                put(pool.runs, runs, rows[0], 0),
                jnp.stack([least, most]),
            )

        return jax.lax.fori_loop(plan.start // BLOCK, plan.stop // BLOCK, block, pool)

    def _untrained(
        self, pool: Pool, plan: Plan, key: PRNGKeyArray
    ) -> tuple[OutputFeatures, PositionFeatures, Critic]:
        data, count = self.data, min(_SCALING_RUNS, self.budget.scouting)
        runs, used = pool.runs[:count], data.used(0, count)
        outputs = OutputFeatures.of(runs, used, data)
        positions = PositionFeatures.of(plan.points)
        example = outputs(runs[:1], used[:1]), positions(plan.points[:1])
        return outputs, positions, Critic.new(example, key)

    def _train(
        self, state: State, key: PRNGKeyArray
    ) -> tuple[Surrogate, OutputFeatures]:
        pool, plan, data, last = state.pool, state.plan, self.data, state.learned
        kept = last.outputs, last.surrogate.features, last.surrogate.critic
        new = self._untrained(pool, plan, key)
        outputs, positions, critic = select(plan.start == 0, new, kept)
        batches = plan.stop // BATCH

        def batch(index: Count) -> tuple[Features, Features]:
            # A large prime stride mixes the rounds, and each epoch cuts new batches.
            epoch, place = jnp.divmod(index, batches)
            start = place * 7919 % batches * BATCH + epoch * 97 % BATCH
            start = jnp.minimum(start, plan.stop - BATCH)
            rows = (
                jax.lax.dynamic_slice_in_dim(part, start, BATCH)
                for part in (pool.runs, pool.positions)
            )
            return outputs(next(rows), data.used(start, BATCH)), positions(next(rows))

        critic = train(critic, batch, plan.steps, len(data.observed))
        if len(data.observed) > 1:
            critic = normalise(critic, batch, batches)
        features, made = outputs(data.observed, data.seen), data.seen.any(axis=1)
        statistics = critic.statistics_of(features, made)
        return Surrogate(critic, positions, statistics, plan.reach), outputs

    def _locate(
        self, surrogate: Surrogate, power: Scalar, key: PRNGKeyArray
    ) -> tuple[Focus, Focus]:
        """The widened posterior, and from there the posterior."""

        def one(start: Mixture, item: tuple) -> tuple[Mixture, Focus]:
            def log_target(positions: Positions) -> LogWeights:
                log_prior = self._log_prior(positions)
                return log_prior + item[0] * surrogate(positions, log_prior)

            found = focus.focus_on(log_target, start, item[1])
            return found.mixture, found

        near = take(surrogate.reach.mixture, slice(len(self.broad.means)))
        items = jnp.stack([power, jnp.ones_like(power)]), jr.split(key)
        both = jax.lax.scan(one, near, items)[1]
        return take(both, 0), take(both, 1)

    def _learn(self, state: State, key: PRNGKeyArray) -> tuple[Learned, Plan]:
        train_key, locate_key = jr.split(key)
        surrogate, outputs = self._train(state, train_key)
        count = surrogate.count
        wanted = _POWER / count**_POWER_DECAY
        trusted = _FIRST_TRUSTED * _TRUST_GROWTH**state.round / count
        held_back = state.plan.scouting & (trusted < wanted)
        wide, posterior = self._locate(
            surrogate, where(held_back, trusted, wanted), locate_key
        )

        candidates, last = posterior.candidates, state.learned.surrogate
        log_prior = self._log_prior(candidates)
        trust = surrogate.reach.log_trust(candidates, log_prior, count)
        log_earlier = log_prior + last.scores(candidates) + trust
        log_earlier = finite_or(log_earlier - posterior.log_proposal, -jnp.inf)
        weights, before = jax.nn.softmax(
            jnp.stack([posterior.log_weights, log_earlier])
        )
        change = focus.distances(candidates, weights, (weights - before)[None])[0]
        sound = posterior.reached & (weights @ (trust < 0) <= _OUTSIDE)
        learned = Learned(surrogate, outputs, posterior.points, last.critic, sound)
        self.model.execution.report(
            "learning: {:.0f} simulations, the posterior moved by {:.3f}",
            state.spent,
            change,
        )
        return learned, self._next(state, wide, posterior, held_back, change)

    def _next(
        self,
        state: State,
        wide: Focus,
        posterior: Focus,
        held_back: Flag,
        change: Scalar,
    ) -> Plan:
        plan, budget = state.plan, self.budget
        left = budget.training - state.spent
        may_search = (state.round < _MOST_SCOUTING) & (left >= budget.training // 2)
        missed = held_back | (wide.overlap < where(plan.scouting, _FOUND, _LOST))
        scouting = may_search & missed
        afresh = scouting | plan.scouting
        grown = jnp.minimum(plan.stop + jnp.minimum(plan.stop, left), budget.capacity)
        stop = where(scouting, budget.scouting, where(afresh, budget.first, grown))
        steps = where(afresh, _FIRST_STEPS, jnp.minimum(2 * plan.steps, _MOST_STEPS))
        steps = where(scouting, _SCOUTING_STEPS, steps)

        enough = plan.stop >= _RUNS_PER_OBSERVATION * len(self.data.observed)
        chance = jnp.sqrt(len(self.data.observed) / plan.stop)
        small = jnp.minimum(_SETTLED * plan.steps / 1000, _MOST_SETTLED) + chance
        settled = (change < small) & (plan.start > 0) & enough
        checking = ~afresh & (settled | (4 * grown < 5 * plan.stop))
        near = select(
            checking, posterior.mixture.widened(_HELD_OUT_WIDENING), wide.mixture
        )
        points = where(checking, posterior.points, wide.points)
        # With several observations, far simulations would drown the faint signal nearby.
        broadly = scouting | (~checking & (len(self.data.observed) == 1))
        return Plan(
            reach=self._reach(near, points, broadly),
            points=points,
            start=where(afresh | checking, 0, plan.stop),
            stop=where(checking, budget.held_out, stop).astype(jnp.int32),
            steps=jnp.minimum(steps, _MOST_EPOCHS * stop // BATCH).astype(jnp.int32),
            scouting=scouting,
            checking=checking,
        )

    def _round(self, state: State, key: PRNGKeyArray) -> State:
        simulate_key, learn_key = jr.split(jr.fold_in(key, state.round))
        plan = state.plan
        pool = self._simulate(state.pool, plan, simulate_key)
        state = replace(state, pool=pool, spent=state.spent + plan.stop - plan.start)
        learned, following = jax.lax.cond(
            plan.checking,
            lambda: (state.learned, plan),
            lambda: self._learn(state, learn_key),
        )
        return State(
            pool, following, learned, state.round + 1, state.spent, plan.checking
        )

    def run(self, points: Positions, key: PRNGKeyArray) -> State:
        """The pool of the last state holds the held-out data sets."""
        budget, zero, no = self.budget, jnp.int32(0), jnp.array(False)
        width = self.data.observed.shape[1]
        limits = jnp.full((2, width), jnp.inf, float).at[1].multiply(-1)
        rows = max(budget.capacity, budget.held_out)
        pool = Pool(jnp.zeros((rows, self.model.dim)), jnp.zeros((rows, width)), limits)
        steps = min(_SCOUTING_STEPS, _MOST_EPOCHS * budget.scouting // BATCH)
        sizes = zero, jnp.int32(budget.scouting), jnp.int32(steps)
        plan = Plan(self._reach(self.broad, points, no), points, *sizes, ~no, no)

        def unlearned() -> Learned:
            outputs, positions, critic = self._untrained(pool, plan, key)
            statistics = critic.statistics(outputs(self.data.observed, self.data.seen))
            surrogate = Surrogate(critic, positions, statistics, plan.reach)
            return Learned(surrogate, outputs, points, critic, no)

        learned = jax.tree.map(jnp.zeros_like, jax.eval_shape(unlearned))
        return jax.lax.while_loop(
            lambda state: ~state.done,
            lambda state: self._round(state, key),
            State(pool, plan, learned, zero, zero, no),
        )


def usual_effort(budget: Budget, observations: int) -> tuple[int, int]:
    """The simulations and training steps of a run with two scouts and three more rounds."""
    pool = max(4 * budget.first, _RUNS_PER_OBSERVATION * observations)
    pool = min(pool, budget.capacity)
    steps = (
        min(7 * _FIRST_STEPS, 2 * _MOST_EPOCHS * pool // BATCH) + 2 * _SCOUTING_STEPS
    )
    return min(2 * budget.scouting + pool, budget.training) + budget.held_out, steps


def learn(
    problem: Problem, data: Data, budget: Budget, starts: Positions, key: PRNGKeyArray
) -> State:
    """Half of the first round is near `starts`, and half follows the prior."""
    model, half = problem.model, focus.POINTS // 2
    prior = jnp.resize(model.prior_draws, (half, model.dim))
    starts = starts[jnp.arange(half) * len(starts) // half]
    # An optimiser can run far out along a direction in which the outputs level off.
    log_prior, known = jax.vmap(jax.vmap(model.log_prior))(jnp.stack([starts, prior]))
    starts = select(log_prior >= known.min(), starts, prior[::-1])
    points = jnp.vstack([starts, prior])[focus.shuffled(2 * half)]
    return Rounds(model, data, focus.fit(points), budget).run(points, key)
