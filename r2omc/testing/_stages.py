"""The laws of masks, optimizers, region builders, proposals and weighters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._backend.compiling import bounded_jit
from .._mask import AbstractMask
from .._numerics.selecting import take
from .._optimizer.base import AbstractOptimizer
from .._pipeline import algorithm
from .._pipeline.r2omc import R2OMC
from .._problem.problem import Problem
from .._problem.stages import AbstractRegion, Optima
from .._proposal.base import AbstractProposal
from .._proposal.mixture import RegionMixture
from .._region.base import AbstractRegionBuilder
from .._region.builders import Hyperbox
from .._region.tolerance import Tolerance
from .._weighter.base import AbstractWeighter
from .._weighter.estimator import AbstractEstimatorWeighter
from ._models import LinearModel, require
from ._shapes import checked

_SEEDS = 16
_POINTS = 20_000
_ERRORS = 5  # Standard errors that a right answer stays within.
_BIAS = 0.05  # What a small tolerance or an estimated likelihood may add to that.
_COVERED = 0.85  # Algorithm 2's own boxes stop a little short.


def check_mask(mask: AbstractMask, model: LinearModel | None = None) -> None:
    """A mask keeps the informative outputs, and the ones it drops change nothing."""
    model = model or LinearModel.from_seed()
    pipeline = model.pipeline(mask=checked(mask))
    kept = pipeline.compute_mask()
    require(kept[:-1], "it keeps the outputs that depend on θ")
    before, after = pipeline(model.observed), pipeline(model.observed + ~kept)
    require(before.mask == kept, "it is the same with and without data")
    require(before.particles == after.particles, "masked outputs change nothing")


def _optimise(pipeline: R2OMC, observed: Array) -> tuple[Problem, Optima]:
    model, keys = (
        algorithm.prepare(pipeline, pipeline.key),
        algorithm.stage_keys(pipeline.key),
    )
    problem = algorithm.pose(pipeline, model, observed[None], pipeline.key)
    seeds = pipeline.proposal.seeds(problem, _SEEDS, 0, keys["seeds"])
    return problem, pipeline.optimizer(problem, seeds, keys["optimizer"])


@bounded_jit
def _distances(pipeline: R2OMC, observed: Array) -> tuple[Array, Array]:
    problem, optima = _optimise(pipeline, observed)
    actual = jax.vmap(lambda i, z: optima.seeds.objective(problem, i).distance(z))(
        jnp.arange(_SEEDS), optima.solutions.position
    )
    return (
        optima.solutions.distance / problem.noise_distance,
        actual / problem.noise_distance,
    )


def check_optimizer(
    optimizer: AbstractOptimizer, model: LinearModel | None = None
) -> None:
    """An optimizer solves a linear problem, and reports the distance that it reached."""
    model = model or LinearModel.from_seed()
    reported, actual = _distances(
        model.pipeline(optimizer=checked(optimizer))._running()[0], model.observed
    )
    require(
        np.isclose(reported, actual, 1e-3, 1e-6),
        "it reports the distance at its optimum",
    )
    require(actual < 1e-3, "it finds the root of a linear problem")


@bounded_jit
def _measure_region(
    pipeline: R2OMC, observed: Array, key: PRNGKeyArray
) -> dict[str, Array]:
    problem, optima = _optimise(pipeline, observed)
    regions = pipeline.region_builder(problem, optima)
    seed, (draw_key, probe_key) = regions.kept.argmax(), jr.split(key)
    region: AbstractRegion = take(regions.shapes, seed)
    solution, objective = (
        take(optima.solutions, seed),
        optima.seeds.objective(problem, seed),
    )
    draws = jax.vmap(region.sample)(jr.split(draw_key, _POINTS))
    require(
        draws.shape[1:] == solution.position.shape,
        f"a region's draws have the shape of a position, not {draws.shape[1:]}",
    )
    # Uniform probes in a box that holds the region and every position that matches.
    reach = jnp.sqrt(regions.tolerance * (solution.whitener**2).sum(axis=0))
    reach = 1.2 * jnp.maximum(reach, jnp.abs(draws - solution.position).max(axis=0))
    probes = solution.position + reach * jr.uniform(probe_key, draws.shape, minval=-1)
    inside = jax.vmap(region.contains)(probes)
    matches = jax.vmap(objective.distance)(probes) <= regions.tolerance
    spread = probes.std(axis=0, where=inside[:, None])
    return {
        "kept": regions.kept.any(),
        "contained": jax.vmap(region.contains)(draws).mean(),
        "integral": inside.mean()
        * jnp.exp(jnp.log(2 * reach).sum() - region.log_volume()),
        "error": jax.lax.rsqrt(inside.sum(dtype=float)),
        "shift": (draws.mean(axis=0) - probes.mean(axis=0, where=inside[:, None]))
        / spread,
        "stretch": draws.std(axis=0) / spread - 1,
        "covered": inside.mean(where=matches),
    }


def check_region_builder(
    builder: AbstractRegionBuilder, model: LinearModel | None = None
) -> None:
    """A region covers the matches, holds its uniform draws, and has the volume it says."""
    model = model or LinearModel.from_seed()
    pipeline = model.pipeline(region_builder=checked(builder))._running()[0]
    found = _measure_region(pipeline, model.observed, model.key)
    error = _ERRORS * found["error"]
    require(found["kept"], "some region has a positive, finite volume")
    require(found["contained"] > 0.995, "a region contains its draws")
    require(abs(found["integral"] - 1) < error, "a region's density integrates to one")
    require(
        (abs(found["shift"]) < error) & (abs(found["stretch"]) < error),
        "a region's draws are uniform",
    )
    require(
        found["covered"] > _COVERED,
        "a region covers the positions within the tolerance",
    )


def _check_posterior(model: LinearModel, **parts: eqx.Module | int) -> None:
    parts = {name: checked(part) for name, part in parts.items()}
    posterior = model.pipeline(**parts)(model.observed)
    require(posterior.ok, f"inference succeeds ({posterior.diagnostics.error})")
    mean, covariance, log_evidence = model.exact()
    sd, error = np.sqrt(np.diag(covariance)), _ERRORS / np.sqrt(posterior.ess) + _BIAS
    require(
        np.abs(posterior.mean() - mean) < error * sd, "the posterior has the right mean"
    )
    require(
        np.abs(posterior.std() - sd) < error * sd, "the posterior has the right spread"
    )
    require(
        abs(posterior.log_evidence - log_evidence) < 2 * error,
        "the weights give the evidence",
    )


def check_proposal(
    proposal: AbstractProposal, model: LinearModel | None = None
) -> None:
    """With the default weighter, a proposal gives the known posterior and evidence."""
    _check_posterior(model or LinearModel.from_seed(), proposal=proposal)


def check_weighter(
    weighter: AbstractWeighter,
    model: LinearModel | None = None,
    **parts: eqx.Module | int,
) -> None:
    """A weighter gives the known posterior and evidence.

    It is given draws from line-search boxes, unless it needs tempering or `parts`
    replaces the proposal or the region builder.
    """
    if not isinstance(weighter, AbstractEstimatorWeighter):
        boxes = Hyperbox(tolerance=Tolerance(floor=0.02))
        parts = {
            "proposal": RegionMixture(),
            "region_builder": boxes,
            "num_seeds": 1000,
        } | parts
    _check_posterior(model or LinearModel.from_seed(), weighter=weighter, **parts)
