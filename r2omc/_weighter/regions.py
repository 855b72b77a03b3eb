"""Weights from the regions: ROMC's own-region rule and the paper's acceptance counts.

ROMC is from Ikonomov and Gutmann (2020), "Robust Optimisation Monte Carlo".
The paper is Gkolemis, Diou and Gutmann (2026), "Fast and Robust Simulation-Based
Inference With Optimization Monte Carlo".
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._backend.component import Basis
from .._errors import SettingError
from .._numerics.selecting import where
from .._problem.problem import Problem
from .._problem.stages import Draws, Regions
from .._types import Flag, LogWeights, Position, Scalar
from .base import AbstractLikelihoodWeighter, AbstractWeighter, Estimate


class OwnRegion(AbstractWeighter):
    """ROMC's weight for one observation: prior × the volume of the draw's own region.

    It costs one simulation for each draw, to check the match, and none as ε → 0.

    Example:
        ```python
        r2omc.R2OMC(simulator, prior, weighter=r2omc.OwnRegion())
        ```
    """

    def log_weights(
        self, problem: Problem, regions: Regions, draws: Draws, key: PRNGKeyArray
    ) -> LogWeights:
        if problem.num_observations > 1:
            raise SettingError(
                "The own-region weight is for one observation. For several, use the "
                "default proposal and weighter, or weighter=r2omc.AcceptanceCount()."
            )
        model, optima = problem.model, regions.optima
        if regions.vanishing:
            log_sizes = optima.solutions.log_det() + problem.metric.log_det(
                problem.mask
            )
            valid = regions.kept[draws.source]
        else:
            ball = problem.log_acceptance_volume(regions.tolerance)
            log_sizes = regions.log_volumes() - ball

            def matches(item: tuple, problem: Problem, regions: Regions) -> Flag:
                objective = regions.optima.seeds.objective(problem, item[0])
                return objective.distance(item[1]) <= regions.tolerance

            items = draws.source, draws.positions
            valid = model.execution.map(
                matches, items, problem, regions, footprint=model.footprint
            )
            valid &= regions.kept[draws.source]
        log_weights = (log_sizes + optima.log_multiplicity)[draws.source]
        log_weights += jax.vmap(model.log_prior)(draws.positions)
        log_weights -= draws.log_share + jnp.log(optima.seeds.active.sum())
        return where(valid, log_weights, -jnp.inf)


def _log_product(
    problem: Problem, regions: Regions, hits: Float[Array, " seeds"]
) -> Scalar:
    """Σ_n log of the share of observation n's seeds that hit, as a density."""
    seeds, count = regions.optima.seeds, problem.num_observations

    def totals(values: Array) -> Array:
        if count == 1:
            return values.sum()
        return jax.ops.segment_sum(values, seeds.observation, count)

    shares = totals(hits) / totals(seeds.active.astype(float))
    return jnp.log(shares).sum() - problem.log_acceptance_volume(regions.tolerance)


class AcceptanceCount(AbstractLikelihoodWeighter):
    """The paper's weight: Π_n Σ_i 1[d(g(θ, u_in), y_n) ≤ ε], over the kept seeds.

    Example:
        ```python
        parts = {"region_builder": r2omc.Hyperbox(), "proposal": r2omc.RegionMixture()}
        r2omc.R2OMC(simulator, prior, weighter=r2omc.AcceptanceCount(), **parts)
        ```
    """

    def log_likelihood(
        self, problem: Problem, regions: Regions, position: Position, key: PRNGKeyArray
    ) -> Estimate:
        seeds = regions.optima.seeds
        distances = jax.vmap(lambda i: seeds.objective(problem, i).distance(position))(
            jnp.arange(len(seeds))
        )
        hits = regions.kept & (distances <= regions.tolerance)
        return Estimate(_log_product(problem, regions, hits.astype(float)), len(seeds))

    def footprint(self, problem: Problem, regions: Regions) -> int:
        return len(regions.kept) * problem.model.footprint

    def runs_per_position(self, regions: Regions) -> int:
        return len(regions.kept)

    def differentiable(self) -> None:
        return None


class RegionCount(AbstractLikelihoodWeighter):
    """The paper's weight with the regions standing in for the simulator.

    It needs no simulations, and it survives in high dimensions, where a box holds
    almost no points that match.

    Example:
        ```python
        parts = {"region_builder": r2omc.Hyperbox(), "proposal": r2omc.RegionMixture()}
        r2omc.R2OMC(simulator, prior, weighter=r2omc.RegionCount(), **parts)
        ```
    """

    _basis: ClassVar[Basis] = "regions"

    def log_likelihood(
        self, problem: Problem, regions: Regions, position: Position, key: PRNGKeyArray
    ) -> Scalar:
        multiplicity = jnp.exp(regions.optima.log_multiplicity)
        return _log_product(problem, regions, regions.holding(position) * multiplicity)

    def footprint(self, problem: Problem, regions: Regions) -> int:
        return len(regions.kept) * problem.model.dim

    def differentiable(self) -> None:
        return None
