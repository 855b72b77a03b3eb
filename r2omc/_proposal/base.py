"""What a proposal must provide."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import PRNGKeyArray

from .._backend.component import AbstractComponent, Basis
from .._errors import SettingError
from .._numerics.selecting import where
from .._numerics.statistics import effective_size, finite_or, log_total
from .._problem.problem import Problem
from .._problem.stages import Draws, Population, Regions, Report, Seeds
from .._weighter.base import AbstractLikelihoodWeighter, AbstractWeighter


class AbstractProposal(AbstractComponent):
    """Proposes positions from the regions, and has the weighter weight them.

    Example:
        ```python
        class OneFromEach(r2omc.AbstractProposal):
            def __call__(self, problem, regions, weighter, key):
                count = len(regions.kept)
                source, keys = jnp.arange(count), jr.split(key, count + 1)
                positions = regions.sample(source, keys[1:])
                draws = r2omc.Draws(positions, source, -jnp.log(count))
                return r2omc.weigh(problem, regions, weighter, draws, keys[0])
        ```
    """

    # Whether it has a method `refine`, for a population that it leaves `unfinished`.
    _refines: ClassVar[bool] = False
    _basis: ClassVar[Basis | None] = None  # Unless it ignores the weighter.

    @abc.abstractmethod
    def __call__(
        self,
        problem: Problem,
        regions: Regions,
        weighter: AbstractWeighter,
        key: PRNGKeyArray,
    ) -> Population:
        """Weighted positions. `r2omc.weigh` makes them from draws."""

    def seeds(
        self, problem: Problem, num_seeds: int, first: int, key: PRNGKeyArray
    ) -> Seeds:
        """The problems to optimise: `num_seeds` for each observation from `first` on."""
        observation = jnp.repeat(jnp.arange(first, problem.num_observations), num_seeds)
        key_data = jr.bits(key, (len(observation), 2), jnp.uint32)
        return Seeds(
            key_data, observation, jnp.ones(len(key_data), bool), jnp.array(False)
        )

    def _only_refines(
        self, problem: Problem, weighter: AbstractWeighter, key: PRNGKeyArray
    ) -> bool:
        """Whether draws from the regions cannot be the answer, and so need no weights."""
        return False

    def _sizes(self, num_seeds: int, num_observations: int) -> tuple[int, int]:
        """The seeds and the particles that are held at once, to estimate the memory."""
        particles = getattr(self, "num_particles", 0) + getattr(self, "num_draws", 0)
        return num_seeds * num_observations, particles

    def _with_ess(self, wanted: int) -> "AbstractProposal":
        """The proposal, with enough particles for this effective sample size."""
        raise SettingError(
            f"`effective_draws` cannot size a {type(self).__name__}. Leave it out "
            "and set that proposal's own number of draws, or use the default proposal."
        )


class AbstractRefiningProposal(AbstractProposal):
    """A proposal with a second stage, which is compiled and run only when needed.

    `__call__` asks for that stage by setting the population's `unfinished`.

    Attributes:
        num_particles: The size of the refined population, to estimate the memory.

    Example:
        ```python
        class MoreIfNeeded(r2omc.AbstractRefiningProposal):
            num_particles: int = 8192

            def __call__(self, problem, regions, weighter, key):
                few = r2omc.RegionMixture(512)(problem, regions, weighter, key)
                return dataclasses.replace(few, unfinished=few.ess < 400)

            def refine(self, problem, regions, weighter, key):
                more = r2omc.RegionMixture(self.num_particles)
                return more(problem, regions, weighter, key), None
        ```
    """

    num_particles: eqx.AbstractVar[int]
    _refines: ClassVar[bool] = True

    @abc.abstractmethod
    def refine(
        self,
        problem: Problem,
        regions: Regions,
        weighter: AbstractWeighter,
        key: PRNGKeyArray,
    ) -> tuple[Population, AbstractLikelihoodWeighter | None]:
        """Replace an `unfinished` population. Also returns the likelihood it used."""


def weigh(
    problem: Problem,
    regions: Regions,
    weighter: AbstractWeighter,
    draws: Draws,
    key: PRNGKeyArray,
) -> Population:
    """Weight draws from the regions."""
    log_weights = weighter.log_weights(problem, regions, draws, key)
    log_weights = finite_or(log_weights - jnp.log(len(log_weights)), -jnp.inf)
    log_weights = where(regions.kept[draws.source], log_weights, -jnp.inf)
    ess = effective_size(log_weights)
    if problem.num_observations == 1 and not regions.vanishing:
        # Draws from one region share a seed, and are worth one between them.
        weights = jnp.exp(log_weights - log_total(log_weights))
        by_seed = jax.ops.segment_sum(weights, draws.source, len(regions.kept))
        ess = finite_or(1 / (by_seed**2).sum(), 0)
    spent = weighter._runs_per_weight(regions)
    return Population(
        positions=draws.positions,
        log_weights=log_weights,
        words=regions.optima.seeds.words[draws.source],
        ess=ess,
        report=Report(evaluations=float(spent * len(log_weights))),
        has_evidence=regions.vanishing or problem.has_least_squares_distance,
    )
