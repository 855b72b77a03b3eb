"""The values that one stage of the pipeline hands to the next."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key, PRNGKeyArray, UInt32

from .._backend.component import AbstractComponent
from .._backend.keys import wrap_key
from .._numerics.selecting import take, where
from .._numerics.statistics import log_total
from .._status import as_text
from .._types import Count, Flag, LogWeights, Position, Positions, Scalar, Text
from .objective import Objective, Solution
from .problem import Problem


class Seeds(eqx.Module):
    """The optimisation problems: for each, a key and the observation to match.

    `len(seeds)` counts them, and `objective(problem, index)` gives one's `Objective`.

    Attributes:
        words: The key data of each seed.
        observation: Each seed's row of `problem.observed`.
        active: The seeds to solve. The others cost nothing and are never kept.
        rough: Whether the optima only start a refinement, and need not be precise.

    Example:
        ```python
        class EveryOther(r2omc.TemperedProposal):
            def seeds(self, problem, num_seeds, first, key):
                seeds = super().seeds(problem, num_seeds, first, key)
                active = seeds.active & (jnp.arange(len(seeds)) % 2 == 0)
                return r2omc.Seeds(seeds.words, seeds.observation, active, seeds.rough)
        ```
    """

    words: UInt32[Array, "seeds 2"]
    observation: Int[Array, " seeds"]
    active: Bool[Array, " seeds"]
    rough: Flag

    def __len__(self) -> int:
        return len(self.observation)

    def objective(self, problem: Problem, index: Count | int) -> Objective:
        """The objective of one seed."""
        observation = self.observation[index] if problem.num_observations > 1 else 0
        return problem.objective(wrap_key(self.words[index]), observation)


class Optima(eqx.Module):
    """One optimum for each seed.

    Attributes:
        seeds: The problems that were solved.
        solutions: A `Solution` with a leading axis of seeds.
        is_root: Whether the optimum is an isolated point that matches the data.
        log_multiplicity: A seed with several roots holds one, picked at random. This
            is minus the log probability of that pick.
        complete: Whether the search found every root of nearly every seed.
        evaluations: The simulator runs spent on all seeds.

    Example:
        ```python
        class ByFit(r2omc.AbstractWeighter):
            def log_weights(self, problem, regions, draws, key):
                return -regions.optima.solutions.distance[draws.source]
        ```
    """

    seeds: Seeds
    solutions: Solution
    is_root: Bool[Array, " seeds"]
    log_multiplicity: Float[Array, " seeds"]
    complete: Flag
    evaluations: Scalar


class AbstractRegion(AbstractComponent):
    """A set of positions, with the uniform distribution on it.

    Example:
        ```python
        class UnitCube(r2omc.AbstractRegion):
            corner: jax.Array

            def sample(self, key):
                return self.corner + jr.uniform(key, self.corner.shape)

            def contains(self, position):
                return (jnp.floor(position - self.corner) == 0).all()

            def log_volume(self):
                return jnp.zeros(())
        ```
    """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Position:
        """A uniform draw."""

    @abc.abstractmethod
    def contains(self, position: Position) -> Flag:
        """Whether the position lies in the region."""

    @abc.abstractmethod
    def log_volume(self) -> Scalar:
        """The log of the region's volume."""


class Draws(eqx.Module):
    """Positions drawn from regions.

    Attributes:
        positions: Shape (particles, params).
        source: The seed whose region each position came from.
        log_share: The log probability with which that region was chosen.

    Example:
        ```python
        r2omc.Draws(jnp.zeros((4, 2)), source=jnp.arange(4), log_share=-jnp.log(4.0))
        ```
    """

    positions: Positions
    source: Int[Array, " particles"]
    log_share: Scalar


class Regions(eqx.Module):
    """A region around each optimum.

    `sample` draws from the regions, `holding` finds those that contain a position, and
    `log_volumes` and `log_density` give what an importance weight needs.

    Attributes:
        shapes: An `AbstractRegion` with a leading axis of seeds.
        optima: The optima that they surround.
        kept: The seeds whose regions are used.
        tolerance: ε, the greatest distance that counts as a match.
        evaluations: The simulator runs spent on building them.
        vanishing: Whether the regions stand for their limit as ε → 0, in which each is
            its optimum and has a volume proportional to 1 / |det J|.

    Example:
        ```python
        class ByVolume(r2omc.AbstractWeighter):
            def log_weights(self, problem, regions, draws, key):
                log_prior = jax.vmap(problem.model.log_prior)(draws.positions)
                return log_prior + regions.log_volumes()[draws.source]
        ```
    """

    shapes: AbstractRegion
    optima: Optima
    kept: Bool[Array, " seeds"]
    tolerance: Scalar
    evaluations: Scalar
    vanishing: bool = eqx.field(static=True)

    def log_volumes(self) -> Float[Array, " seeds"]:
        """The log volume of each seed's region."""
        return jax.vmap(lambda shape: shape.log_volume())(self.shapes)

    def holding(self, position: Position) -> Bool[Array, " seeds"]:
        """The kept regions that contain a position."""
        return self.kept & jax.vmap(lambda shape: shape.contains(position))(self.shapes)

    def sample(
        self, source: Int[Array, " particles"], keys: Key[Array, " particles"]
    ) -> Positions:
        """A draw from each of the given seeds' regions."""
        return jax.vmap(lambda i, key: take(self.shapes, i).sample(key))(source, keys)

    def log_density(self, position: Position, source: Count) -> Scalar:
        """The equal mixture of the kept regions, at a draw from the region `source`."""
        # Rounding can put a draw just outside its own region.
        inside = self.holding(position) | (jnp.arange(len(self.kept)) == source)
        terms = where(inside, -self.log_volumes(), -jnp.inf)
        return log_total(terms) - jnp.log(self.kept.sum())


def as_count(value: ArrayLike) -> Count:
    return jnp.asarray(value, jnp.int32)


def as_scalar(value: ArrayLike) -> Scalar:
    return jnp.asarray(value, float)


def _as_flag(value: ArrayLike) -> Flag:
    return jnp.asarray(value, bool)


class Report(eqx.Module):
    """What a stage found wrong, and what it spent. It becomes the `Diagnostics`.

    Each field is a scalar that is zero by default, apart from `suspect`.

    Attributes:
        failure: A `Failure`.
        doubts: A bit for each `Doubt`.
        exact: Whether the method has no error but Monte Carlo noise.
        path: The code of `diagnostics.path`.
        likelihood: The code of `diagnostics.likelihood`.
        stages: Tempering stages.
        evaluations: Simulator runs.
        inversions: Solves for the noise.
        inversions_converged: Those that found a root.
        bandwidth: A kernel's bandwidth.
        simulations: Simulations at each θ.
        suspect: The bytes of the line whose derived density failed its check.

    Example:
        ```python
        r2omc.Report(doubts=r2omc.Doubt.NOISY_LIKELIHOOD, evaluations=4096)
        ```
    """

    failure: Count = eqx.field(converter=as_count, default=0)
    doubts: Count = eqx.field(converter=as_count, default=0)
    exact: Flag = eqx.field(converter=_as_flag, default=0)
    path: Count = eqx.field(converter=as_count, default=0)
    likelihood: Count = eqx.field(converter=as_count, default=0)
    stages: Count = eqx.field(converter=as_count, default=0)
    evaluations: Scalar = eqx.field(converter=as_scalar, default=0)
    inversions: Scalar = eqx.field(converter=as_scalar, default=0)
    inversions_converged: Scalar = eqx.field(converter=as_scalar, default=0)
    bandwidth: Scalar = eqx.field(converter=as_scalar, default=0)
    simulations: Scalar = eqx.field(converter=as_scalar, default=0)
    suspect: Text = eqx.field(converter=jnp.asarray, default_factory=as_text)


class Population(eqx.Module):
    """Weighted positions, which a proposal returns. `weigh` makes them from draws.

    Attributes:
        positions: Shape (particles, params).
        log_weights: Weights that sum to the evidence, or to one if that is unknown.
        words: The key data that each position was weighted with.
        ess: The effective sample size, allowing for related particles.
        report: What was found wrong, and what was spent.
        unfinished: Whether the proposal should refine; `None` if it never does.
        has_evidence: Whether the weights sum to the evidence.
        hidden: Each position's hidden draws, if they were sampled together with it.

    Example:
        ```python
        class EqualOptima(r2omc.AbstractProposal):
            def __call__(self, problem, regions, weighter, key):
                optima, count = regions.optima, regions.kept.sum(dtype=float)
                return r2omc.Population(
                    positions=optima.solutions.position,
                    log_weights=jnp.log(regions.kept / count),
                    words=optima.seeds.words,
                    ess=count,
                    has_evidence=False,
                )
        ```
    """

    positions: Positions
    log_weights: LogWeights
    words: UInt32[Array, "particles 2"]
    ess: Scalar
    report: Report = eqx.field(default_factory=Report)
    unfinished: Flag | None = None
    has_evidence: Flag = eqx.field(converter=_as_flag, default=True)
    hidden: Float[Array, "particles hidden"] | None = None
