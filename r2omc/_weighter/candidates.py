"""The weights of the authors' code, which score each draw against the kept seeds.

Unlike the printed weights, they have a scale of their own, so the regions can be small
while the matches are generous. Only the kept seeds are simulated.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._backend.component import Basis
from .._errors import SettingError, check_range
from .._numerics.selecting import where
from .._problem.problem import Problem
from .._problem.stages import Draws, Population, Regions, Seeds
from .._types import Count, LogWeights, Positions, Scalar, checks_arguments
from .base import AbstractWeighter

_BLOCK = 256  # Seeds simulated at once; few enough to waste little on the last block.

Table = Float[Array, "particles observations"]


def _fold_kept(
    problem: Problem,
    regions: Regions,
    positions: Positions,
    shifts: Table,
    term: Callable[[Array], Array] | None,
) -> Table:
    """Σ term(d - shift) over each observation's kept seeds; without `term`, the least."""
    size, blank = min(_BLOCK, len(regions.kept)), 0.0 if term else jnp.inf

    def one(
        item: tuple[Array, Array],
        problem: Problem,
        seeds: Seeds,
        order: Array,
        count: Count,
    ) -> Array:
        position, shift = item

        def add(block: Count | int, totals: Array) -> Array:
            ranks = block * size + jnp.arange(size)
            index = order.at[ranks].get(mode="clip")
            owner = seeds.observation[index]
            gaps = jax.vmap(lambda i: seeds.objective(problem, i).distance(position))(
                index
            )
            gaps = where(ranks < count, gaps - shift[owner], jnp.inf)
            if term is None:
                return totals.at[owner].min(gaps)
            return totals.at[owner].add(term(gaps))

        blocks = (count + size - 1) // size
        return jax.lax.fori_loop(0, blocks, add, jnp.full_like(shift, blank))

    kept_first = jnp.argsort(~regions.kept, stable=True)
    return problem.model.execution.map(
        one,
        (positions, shifts),
        *(problem, regions.optima.seeds, kept_first, regions.kept.sum()),
        footprint=size * problem.model.footprint,
    )


def _zeros(problem: Problem, positions: Positions) -> Table:
    return jnp.zeros((len(positions), problem.num_observations), positions.dtype)


class AbstractCandidateCount(AbstractWeighter):
    """prior × Π_n Σ_i K(d_in) / q, for a kernel K and the kept seeds i.

    Attributes:
        divide_by_proposal: Whether to divide by the mixture q of the regions, as the
            paper does. The authors' code does not, which evens out the weights but
            tilts the posterior towards where the optima lie, and gives no evidence.
    """

    divide_by_proposal: bool = eqx.field(static=True, default=True, kw_only=True)
    _passes: ClassVar[int]
    _basis: ClassVar[Basis] = "kernel"

    def __check_init__(self) -> None:
        if not isinstance(self.divide_by_proposal, bool):
            raise SettingError(
                "`divide_by_proposal` must be True or False, but is "
                f"{self.divide_by_proposal!r}."
            )

    @abc.abstractmethod
    def _log_counts(
        self, problem: Problem, regions: Regions, positions: Positions
    ) -> tuple[Table, Scalar]:
        """log Σ_i K(d_in), and the log of K's integral over all observations."""

    def log_weights(
        self, problem: Problem, regions: Regions, draws: Draws, key: PRNGKeyArray
    ) -> LogWeights:
        if regions.vanishing:
            raise SettingError(
                f"{type(self).__name__} needs regions with a volume. Use it in "
                "R2OMC.paper, or pass region_builder=r2omc.Hyperbox() and "
                "proposal=r2omc.RegionMixture()."
            )
        model, seeds = problem.model, regions.optima.seeds
        log_counts, log_volume = self._log_counts(problem, regions, draws.positions)
        totals = jax.ops.segment_sum(
            seeds.active.astype(float), seeds.observation, problem.num_observations
        )
        log_weights = log_counts.sum(axis=1) - jnp.log(totals).sum() - log_volume
        log_weights += jax.vmap(model.log_prior)(draws.positions)
        if not self.divide_by_proposal:
            return log_weights
        return log_weights - model.execution.map(
            lambda item, regions: regions.log_density(*item),
            (draws.positions, draws.source),
            regions,
            footprint=len(regions.kept) * model.dim,
        )

    def _annotated(self, population: Population, regions: Regions) -> Population:
        return self.annotate(population, regions)

    def annotate(self, population: Population, regions: Regions) -> Population:
        """Record what the weights cost, and whether they sum to the evidence."""
        runs = self._passes * len(population.positions) * regions.kept.sum(dtype=float)
        return dataclasses.replace(
            population,
            report=dataclasses.replace(population.report, evaluations=runs),
            has_evidence=population.has_evidence & self.divide_by_proposal,
        )


@checks_arguments
class HardCount(AbstractCandidateCount):
    """Counts the seeds with d ≤ `within`, whatever the ε of the regions.

    Attributes:
        within: The greatest distance that counts. By default ε.

    Example:
        ```python
        parts = {"region_builder": r2omc.Hyperbox(), "proposal": r2omc.RegionMixture()}
        r2omc.R2OMC(simulator, prior, weighter=r2omc.HardCount(within=0.1), **parts)
        ```
    """

    within: float | Scalar | None = None
    _passes = 1

    def __check_init__(self) -> None:
        if self.within is not None:
            check_range("within", self.within)

    def _log_counts(
        self, problem: Problem, regions: Regions, positions: Positions
    ) -> tuple[Table, Scalar]:
        within = regions.tolerance if self.within is None else self.within
        shifts = _zeros(problem, positions) + within
        counts = _fold_kept(
            problem,
            regions,
            positions,
            shifts,
            lambda gap: (gap <= 0).astype(gap.dtype),
        )
        return jnp.log(counts), problem.log_acceptance_volume(
            jnp.asarray(within, float)
        )


@checks_arguments
class SoftCount(AbstractCandidateCount):
    """Counts each seed as exp(-d / T), so a draw need not match every observation.

    Attributes:
        temperature: T. By default the mean distance from a remaining draw to each
            observation's nearest seed, and no less than the worst kept optimum's.
        keep_fraction: The share of the draws that remain: those whose worst
            observation is matched best. Below 1 it cuts off the posterior's tails.

    Example:
        ```python
        parts = {"region_builder": r2omc.Hyperbox(), "proposal": r2omc.RegionMixture()}
        r2omc.R2OMC(simulator, prior, weighter=r2omc.SoftCount(temperature=0.1), **parts)
        ```
    """

    temperature: float | Scalar | None = None
    keep_fraction: float = 1.0
    _passes = 2

    def __check_init__(self) -> None:
        if self.temperature is not None:
            check_range("temperature", self.temperature)
        check_range("keep_fraction", self.keep_fraction, most=1.0)

    def _remaining(self, nearest: Table) -> Bool[Array, " particles"]:
        worst = nearest.max(axis=1)
        limit = jnp.quantile(worst, self.keep_fraction, method="lower")
        return (worst <= limit) & (worst < jnp.inf)

    def _log_counts(
        self, problem: Problem, regions: Regions, positions: Positions
    ) -> tuple[Table, Scalar]:
        nearest = _fold_kept(
            problem, regions, positions, _zeros(problem, positions), None
        )
        remaining = self._remaining(nearest)[:, None]
        if self.temperature is None:
            fits = regions.optima.solutions.distance
            temperature = jnp.maximum(
                nearest.mean(where=remaining), fits.max(where=regions.kept, initial=0)
            )
        else:
            temperature = jnp.asarray(self.temperature, float)
        # Measured from the nearest seed, the terms cannot all underflow.
        sums = _fold_kept(
            problem,
            regions,
            positions,
            nearest,
            lambda gap: jnp.exp(-gap / temperature),
        )
        log_counts = where(remaining, jnp.log(sums) - nearest / temperature, -jnp.inf)
        # In m dimensions, ∫ exp(-d / T) is Γ(m / 2 + 1) times the volume of d ≤ T.
        sizes = jax.vmap(problem.used)(jnp.arange(problem.num_observations)).sum(axis=1)
        log_gamma = jax.lax.lgamma(sizes / 2 + 1).sum()
        return log_counts, problem.log_acceptance_volume(temperature) + log_gamma
