"""The default proposal: the regions themselves where that is exact, else refinement."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PRNGKeyArray

from .._backend.keys import from_words
from .._errors import SettingError, check_count
from .._numerics.selecting import select, where
from .._numerics.statistics import finite_or, resample
from .._problem.problem import Problem
from .._problem.stages import Draws, Population, Regions, Report, Seeds
from .._sampling.hamiltonian import sample_chains
from .._sampling.smc import GROUP, temper
from .._status import Doubt, Path, doubt_if
from .._types import Count, Flag, LogWeights, Position, Positions, Scalar
from .._weighter.base import AbstractLikelihoodWeighter, AbstractWeighter, Estimate
from .base import AbstractRefiningProposal, weigh

_MIXTURE_LIMIT = 64  # With more parameters than this, gradient moves take over.
_ROUGH_SHARE, _FEWEST_ROUGH = 16, 256  # Seeds that are enough to start a refinement.
_SMALL_TOLERANCE = 0.01  # Of the noise's distance: ε then adds under 1% of variance.
_MAX_ROUNDS = 5
_REVIEWED = 64  # Particles at which the weighter judges its estimate.


def _one_draw_each(regions: Regions, source: Array, key: PRNGKeyArray) -> Positions:
    if regions.vanishing:
        return regions.optima.solutions.position[source]
    return regions.sample(source, jr.split(key, len(source)))


def _log_likelihood(
    weighter: AbstractLikelihoodWeighter,
    problem: Problem,
    regions: Regions,
    key: PRNGKeyArray,
    position: Position,
) -> Scalar:
    return weighter.estimate(problem, regions, position, key).log_likelihood


def _estimate_group(
    item: tuple,
    weighter: AbstractLikelihoodWeighter,
    problem: Problem,
    regions: Regions,
) -> Estimate:
    positions, key = item[0], from_words(item[1])
    return jax.vmap(lambda z: weighter.estimate(problem, regions, z, key))(positions)


def _review(
    likelihood: AbstractLikelihoodWeighter,
    problem: Problem,
    population: Population,
    round: Count,
    key: PRNGKeyArray,
) -> tuple[AbstractLikelihoodWeighter, Flag, Report, PRNGKeyArray]:
    """The retuned likelihood, whether to sample it, its report, and a key to sample with."""
    key, sample_key = jr.split(jr.fold_in(key, round))
    reviewed = population.positions[resample(population.log_weights, _REVIEWED, key)]
    retuned, again, verdict = likelihood.review(problem, reviewed, round, key)
    again &= (verdict.failure == 0) & (round < _MAX_ROUNDS)
    return retuned, again, verdict, sample_key


class TemperedProposal(AbstractRefiningProposal):
    """One draw from each region, and sequential Monte Carlo if that is not enough.

    The first pass stands if it is exact and its ESS reaches `min_ess` (or half the seeds,
    if that is fewer). Otherwise `num_particles` are tempered from a mixture fitted to the
    regions, to the prior times the weighter's likelihood. Above 64 parameters,
    Hamiltonian chains run from the regions instead.
    """

    num_particles: int = eqx.field(static=True, default=2048)
    min_ess: int = eqx.field(static=True, default=800)
    max_stages: int = eqx.field(static=True, default=100)

    def __check_init__(self) -> None:
        check_count("num_particles", self.num_particles, least=128)
        check_count("min_ess", self.min_ess)
        check_count("max_stages", self.max_stages)
        if self.num_particles % GROUP:
            raise SettingError(
                f"`num_particles` must be a multiple of {GROUP}, but is {self.num_particles}."
            )

    def seeds(
        self, problem: Problem, num_seeds: int, first: int, key: PRNGKeyArray
    ) -> Seeds:
        """All the seeds if the first pass may be exact, and else a sixteenth in all."""
        rough = min(num_seeds, max(num_seeds // _ROUGH_SHARE, _FEWEST_ROUGH))
        index = jnp.arange(num_seeds if problem.has_square_shape else rough)
        new = problem.num_observations - first
        observation = first + (index * (new / len(index))).astype(index.dtype)
        words = jr.bits(key, (len(index), 2), jnp.uint32)
        return Seeds(
            words, observation, problem.is_square | (index < rough), ~problem.is_square
        )

    def __call__(
        self,
        problem: Problem,
        regions: Regions,
        weighter: AbstractWeighter,
        key: PRNGKeyArray,
    ) -> Population:
        optima, source = regions.optima, jnp.arange(len(regions.kept))
        can_refine = type(weighter).likelihood is not AbstractWeighter.likelihood
        if can_refine and (
            isinstance(weighter, AbstractLikelihoodWeighter)
            or not problem.may_be_square
        ):
            return Population(
                optima.solutions.position[:1],
                jnp.zeros(1),
                optima.seeds.words[:1],
                jnp.zeros(()),
                unfinished=jnp.array(True),
            )
        draw_key, weight_key = jr.split(key)
        draws = Draws(
            _one_draw_each(regions, source, draw_key), source, -jnp.log(len(source))
        )
        population = weigh(problem, regions, weighter, draws, weight_key)
        small = (
            regions.vanishing
            or regions.tolerance <= _SMALL_TOLERANCE * problem.noise_distance
        )
        exact = optima.complete & (regions.kept == optima.is_root).all() & small
        enough = population.ess >= min(self.min_ess, len(source) / 2)
        doubts = doubt_if(~exact & (not can_refine), Doubt.NOT_REFINED)
        return dataclasses.replace(
            population,
            report=dataclasses.replace(population.report, exact=exact, doubts=doubts),
            unfinished=~(exact & enough) if can_refine else None,
        )

    def _starts(
        self, problem: Problem, regions: Regions, key: PRNGKeyArray
    ) -> Positions:
        """Draws from the kept regions, in random order."""
        source_key, draw_key = jr.split(key)
        kept = regions.kept | ~regions.kept.any() & regions.optima.seeds.active
        source = resample(where(kept, 0.0, -jnp.inf), self.num_particles, source_key)
        # Interleaved, so that both halves of the particles see every observation.
        source = source.reshape(-1, 2).T.ravel()
        centres = regions.optima.solutions.position[source]
        # A region is unbounded along a direction that the outputs do not constrain.
        offsets = finite_or(_one_draw_each(regions, source, draw_key) - centres, 0)
        return centres + jnp.clip(offsets, -1, 1)

    def _sample(
        self,
        problem: Problem,
        regions: Regions,
        likelihood: AbstractLikelihoodWeighter,
        earlier: tuple[Population, LogWeights],
        key: PRNGKeyArray,
    ) -> tuple[Population, LogWeights]:
        model, footprint = problem.model, likelihood.footprint(problem, regions)
        if (smooth := _for_chains(problem, likelihood)) is not None:
            frozen = eqx.Partial(_log_likelihood, smooth, problem, regions, key)
            chains = sample_chains(frozen, footprint, model, earlier[0].positions, key)
            return chains, earlier[1]

        def target(positions: Positions, words: Array) -> tuple[LogWeights, Array]:
            items = positions.reshape(-1, GROUP, model.dim), words[::GROUP]
            shared = likelihood, problem, regions
            found = model.execution.map(
                _estimate_group, items, *shared, footprint=footprint, each=GROUP
            )
            costs = found.evaluations, found.inversions, found.converged
            return found.log_likelihood.ravel(), jnp.stack([x.sum() for x in costs])

        return temper(target, model, *earlier, self.max_stages, key)

    def refine(
        self,
        problem: Problem,
        regions: Regions,
        weighter: AbstractWeighter,
        key: PRNGKeyArray,
    ) -> tuple[Population, AbstractLikelihoodWeighter]:
        """Alternate tuning the likelihood and sampling, until the weighter is content."""
        start_key, weighter_key, round_key = jr.split(key, 3)
        likelihood = weighter.likelihood(problem, weighter_key)
        assert likelihood is not None
        chains = _for_chains(problem, likelihood) is not None
        likelihood, static = eqx.partition(likelihood, eqx.is_array)

        def one_round(state: tuple) -> tuple:
            (old, log_old), likelihood, round, _ = state
            retuned, again, verdict, sample_key = _review(
                eqx.combine(likelihood, static), problem, old, round, round_key
            )
            unchanged = Report(failure=verdict.failure, doubts=old.report.doubts)
            new, log_new = jax.lax.cond(
                again,
                lambda: self._sample(
                    problem, regions, retuned, (old, log_old), sample_key
                ),
                lambda: (dataclasses.replace(old, report=unchanged), log_old),
            )
            report = _tally(old.report, verdict, new.report, ~again, chains)
            likelihood = select(again, eqx.filter(retuned, eqx.is_array), likelihood)
            return (
                (dataclasses.replace(new, report=report), log_new),
                likelihood,
                round + 1,
                again,
            )

        zeros = jnp.zeros(self.num_particles)
        words = jnp.zeros((self.num_particles, 2), jnp.uint32)
        starts = self._starts(problem, regions, start_key)
        blank = Population(starts, zeros, words, zeros[0], has_evidence=not chains)
        (population, _), likelihood, _, _ = jax.lax.while_loop(
            lambda state: state[3] & (state[0][0].report.failure == 0),
            one_round,
            (
                (blank, zeros + jnp.nan),
                likelihood,
                jnp.zeros((), jnp.int32),
                jnp.array(True),
            ),
        )
        return population, eqx.combine(likelihood, static)


def _for_chains(
    problem: Problem, likelihood: AbstractLikelihoodWeighter
) -> AbstractLikelihoodWeighter | None:
    return likelihood.differentiable() if problem.model.dim > _MIXTURE_LIMIT else None


def _tally(
    earlier: Report, verdict: Report, latest: Report, last: Flag, chains: bool
) -> Report:
    """Costs add up over the rounds, and only the last verdict stands."""
    # Chains hold their keys fixed, so an average over draws is only approximate.
    frozen = chains & verdict.exact & (verdict.simulations > 1)
    doubts = verdict.doubts | doubt_if(frozen, Doubt.NOISY_LIKELIHOOD)
    return Report(
        failure=latest.failure,
        doubts=latest.doubts | where(last, doubts, 0),
        exact=verdict.exact & ~frozen,
        path=Path.HAMILTONIAN if chains else Path.TEMPERING,
        likelihood=verdict.likelihood,
        stages=earlier.stages + latest.stages,
        evaluations=earlier.evaluations + verdict.evaluations + latest.evaluations,
        inversions=earlier.inversions + verdict.inversions + latest.inversions,
        inversions_converged=earlier.inversions_converged
        + verdict.inversions_converged
        + latest.inversions_converged,
        bandwidth=verdict.bandwidth,
        simulations=verdict.simulations,
    )
