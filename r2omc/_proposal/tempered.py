"""The default proposal: the regions themselves where that is exact, else refinement."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from .._backend.compiling import compile_ahead, compiled
from .._backend.control import is_tracing
from .._backend.keys import as_our_key
from .._errors import SettingError, check_count
from .._numerics.selecting import select, where
from .._numerics.statistics import finite_or, resample
from .._problem.problem import Problem
from .._problem.stages import Draws, Population, Regions, Seeds
from .._samplers.smc.evaluation import GROUP
from .._status import Doubt, code_if
from .._types import Flag, Positions
from .._weighter.base import AbstractLikelihoodWeighter, AbstractWeighter
from .base import AbstractRefiningProposal, weigh
from .fallback import unless_exact
from .refinement import Refinement

_ROUGH_SHARE, _FEWEST_ROUGH = 16, 256  # Seeds that are enough to start a refinement.
SMALL_TOLERANCE = 0.01  # Of the noise's distance: ε then adds under 1% of variance.
_PARTICLES_EACH = 2  # For each effective draw wanted, since particles are related.
_RUNAWAY = 1e12  # In prior widths. The square of a larger position could overflow.


def _one_draw_each(regions: Regions, source: Array, key: PRNGKeyArray) -> Positions:
    if regions.vanishing:
        return regions.optima.solutions.position[source]
    return regions.sample(source, jr.split(key, len(source)))


class TemperedProposal(AbstractRefiningProposal):
    """One draw from each region, and sequential Monte Carlo if that is not enough.

    The first pass stands if it is exact and its ESS reaches `min_ess` (or half the seeds,
    if that is fewer). Otherwise `num_particles` are tempered from a mixture fitted to the
    regions, to the prior times the weighter's likelihood. Above 64 parameters, or
    with hidden draws to sample, Hamiltonian chains run instead.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, proposal=r2omc.TemperedProposal(num_particles=8192))
        ```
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
        index = jnp.arange(num_seeds if problem.may_be_square else rough)
        new = problem.num_observations - first
        observation = first + (index * (new / len(index))).astype(index.dtype)
        key_data = jr.bits(key, (len(index), 2), jnp.uint32)
        return Seeds(
            key_data,
            observation,
            problem.is_square | (index < rough),
            ~problem.is_square,
        )

    def __call__(
        self,
        problem: Problem,
        regions: Regions,
        weighter: AbstractWeighter,
        key: PRNGKeyArray,
    ) -> Population:
        if self._only_refines(problem, weighter, key):
            return self.refine(problem, regions, weighter, key)[0]
        optima, source = regions.optima, jnp.arange(len(regions.kept))
        can_refine = weighter._can_refine(problem, key)
        draw_key, weight_key = jr.split(key)
        draws = Draws(
            _one_draw_each(regions, source, draw_key), source, -jnp.log(len(source))
        )
        population = weigh(problem, regions, weighter, draws, weight_key)
        small = (
            regions.vanishing
            or regions.tolerance <= SMALL_TOLERANCE * problem.noise_distance
        )
        exact = optima.complete & (regions.kept == optima.is_root).all() & small
        enough = population.ess >= min(self.min_ess, len(source) / 2)
        doubts = code_if(~exact & (not can_refine), Doubt.NOT_REFINED)
        return dataclasses.replace(
            population,
            report=dataclasses.replace(population.report, exact=exact, doubts=doubts),
            unfinished=~(exact & enough) if can_refine else None,
        )

    def refine(
        self,
        problem: Problem,
        regions: Regions,
        weighter: AbstractWeighter,
        key: PRNGKeyArray,
    ) -> tuple[Population, AbstractLikelihoodWeighter]:
        """Sample the prior times the weighter's likelihood, starting near the optima."""
        first = self._attempt(problem, regions, weighter, key)
        if (other := first[1]._fallback()) is None:
            return first
        arguments = self, problem, regions, other, key

        def second() -> tuple[Population, AbstractLikelihoodWeighter]:
            if not is_tracing():
                other._forecast(problem)
                compile_ahead(TemperedProposal._attempt, *arguments)
            return TemperedProposal._attempt(*arguments)

        return unless_exact(first, second, lambda x: x._as_value(problem, regions))

    def _attempt(
        self,
        problem: Problem,
        regions: Regions,
        weighter: AbstractWeighter,
        key: PRNGKeyArray,
    ) -> tuple[Population, AbstractLikelihoodWeighter]:
        starts, has_optima, (weighter_key, prepare_key, key) = _starts(
            regions, problem.model.prior_draws, self.num_particles, as_our_key(key)
        )
        ready = _ready(weighter, problem, weighter_key)
        ready, starts = ready._prepared(problem, starts, prepare_key)
        refinement = Refinement(has_optima, self.max_stages, self.min_ess)
        population, value = refinement(ready._as_value(problem, regions), starts, key)
        return population, ready._with_value(value)

    def _only_refines(
        self, problem: Problem, weighter: AbstractWeighter, key: PRNGKeyArray
    ) -> bool:
        may_be_exact = weighter._weighs_by_region and problem.may_be_square
        return not may_be_exact and weighter._can_refine(problem, key)

    def _sizes(self, num_seeds: int, num_observations: int) -> tuple[int, int]:
        return num_seeds, self.num_particles

    def _with_ess(self, wanted: int) -> "TemperedProposal":
        batch = (
            GROUP**2
        )  # So that the particles divide into halves, batches and groups.
        particles = batch * math.ceil(_PARTICLES_EACH * wanted / batch)
        return dataclasses.replace(
            self,
            num_particles=max(self.num_particles, particles),
            min_ess=max(self.min_ess, wanted),
        )


@compiled(precise=True)
def _ready(
    weighter: AbstractWeighter, problem: Problem, key: PRNGKeyArray
) -> AbstractLikelihoodWeighter:
    problem.model.execution.announce("the refinement")
    ready = weighter.likelihood(problem, key)
    assert ready is not None
    return ready


@compiled(hot=False)
def _starts(
    regions: Regions,
    prior_draws: Float[Array, "draws params"],
    count: int,
    key: PRNGKeyArray,
) -> tuple[Positions, Flag, tuple[PRNGKeyArray, ...]]:
    """Draws from the kept regions, or from the prior where those are of no use.

    Also returns whether any region was kept, and three more keys.
    """
    start_key, weighter_key, key = jr.split(key, 3)
    source_key, draw_key = jr.split(start_key)
    source = resample(where(regions.kept, 0.0, -jnp.inf), count, source_key)
    # Interleaved, so that both halves of the particles see every observation.
    source = source.reshape(-1, 2).T.ravel()
    centres = regions.optima.solutions.position[source]
    # A region is unbounded along a direction that the outputs do not constrain.
    offsets = finite_or(_one_draw_each(regions, source, draw_key) - centres, 0)
    starts, any_kept = centres + jnp.clip(offsets, -1, 1), regions.kept.any()
    useful = any_kept & (jnp.abs(starts) < _RUNAWAY).all(axis=1)
    starts = select(useful, starts, jnp.resize(prior_draws, starts.shape))
    return starts, any_kept, (weighter_key, *jr.split(key))
