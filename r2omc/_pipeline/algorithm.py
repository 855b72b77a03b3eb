"""The steps of the algorithm."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._backend.compiling import make_room
from .._backend.execution import Execution
from .._backend.keys import from_words
from .._errors import DataError, ModelError
from .._optimizer.restarts import without_roots
from .._posterior.posterior import Record
from .._problem.model import Model, build_model, flatten
from .._problem.pilot import Pilot, run_pilot
from .._problem.problem import Problem, bind
from .._problem.signature import summarise
from .._problem.stages import Optima, Seeds
from .._proposal.base import AbstractRefiningProposal
from .._types import OutputMask
from .._weighter.base import AbstractLikelihoodWeighter
from .gradients import Solved
from .memory import seed_count

_STAGES = ("prior", "pilot", "mask", "seeds", "optimizer", "proposal", "refine")


def stage_keys(words: Array) -> dict[str, PRNGKeyArray]:
    return dict(zip(_STAGES, jr.split(from_words(words), len(_STAGES)), strict=True))


def prepare(pipeline: Any, words: Array) -> Model:
    make_room()
    execution = Execution(pipeline.chunk_size, pipeline.mesh, pipeline.progress)
    parts = (
        pipeline.simulator,
        pipeline.prior,
        pipeline.distance,
        stage_keys(words)["prior"],
    )
    return build_model(
        *parts, unconstrained=pipeline.unconstrained, execution=execution
    )


def find_mask(pipeline: Any, model: Model, words: Array) -> tuple[Pilot, OutputMask]:
    keys = stage_keys(words)
    pilot = run_pilot(model, keys["pilot"])
    mask = pipeline.mask(pilot, keys["mask"])
    if jnp.shape(mask) != (model.num_outputs,) or mask.dtype != bool:
        raise ModelError(
            f"A mask must return a flat array of {model.num_outputs} booleans."
        )
    return pilot, mask


def flat_observations(pipeline: Any, data: PyTree, earlier: Record | None) -> Array:
    observed = jax.vmap(lambda one: flatten(summarise(pipeline.distance, one)))(data)
    if earlier is None:
        return observed
    if earlier.observed.shape[1] != observed.shape[1]:
        raise DataError(
            f"The posterior came from observations of {earlier.observed.shape[1]} values, "
            f"and this pipeline compares {observed.shape[1]}. Use the pipeline that made it."
        )
    return jnp.vstack([earlier.observed.astype(observed.dtype), observed])


def _with_earlier(problem: Problem, optima: Optima, earlier: Record) -> Optima:
    """Add the optima of earlier observations, at one evaluation each."""
    model = problem.model
    seeds = Seeds(
        earlier.words, earlier.observation, earlier.active, optima.seeds.rough
    )
    solutions = model.execution.map(
        lambda item, seeds, problem: seeds.objective(problem, item[0]).solution(
            item[1], converged=True, evaluations=1
        ),
        (jnp.arange(len(seeds)), earlier.optima / model.scale),
        seeds,
        problem,
        footprint=model.footprint * model.dim,
        active=seeds.active,
    )
    seeds, solutions = jax.tree.map(
        lambda old, new: jnp.concatenate([old, new]) if old.ndim else new,
        (seeds, solutions),
        (optima.seeds, optima.solutions),
    )
    return without_roots(seeds, solutions)


def pose(pipeline: Any, model: Model, observed: Array, words: Array) -> Problem:
    """Line 2 of the paper's Algorithm 1."""
    pilot, mask = find_mask(pipeline, model, words)
    problem = bind(pilot, pipeline.distance, mask, observed, pipeline.allow_missing)
    model.execution.report("mask: {:.0f} outputs kept", problem.mask.sum())
    return problem


def first_pass(
    pipeline: Any, problem: Problem, words: Array, earlier: Record | None
) -> Solved:
    """Lines 3 to 9: optimise, build the regions, draw from them and weight the draws."""
    keys, model, proposal = stage_keys(words), problem.model, pipeline.proposal
    first = 0 if earlier is None else len(earlier.observed)
    seed_key = jr.fold_in(keys["seeds"], first) if first else keys["seeds"]
    seeds = proposal.seeds(problem, seed_count(pipeline, model.dim), first, seed_key)
    optima = pipeline.optimizer(problem, seeds, keys["optimizer"])
    if earlier is not None:
        optima = _with_earlier(problem, optima, earlier)
    regions = pipeline.region_builder(problem, optima)
    model.execution.report("optimised: {:.0f} regions kept", regions.kept.sum())
    population = proposal(problem, regions, pipeline.weighter, keys["proposal"])

    if population.unfinished is not None:
        unfinished = population.unfinished & (problem.failure == 0)
        population = dataclasses.replace(population, unfinished=unfinished)
    refines = isinstance(proposal, AbstractRefiningProposal)
    by_region = refines and not isinstance(
        pipeline.weighter, AbstractLikelihoodWeighter
    )
    has_roots = by_region and problem.may_be_square
    return Solved(problem, regions, population, has_roots=has_roots)


def refine(pipeline: Any, solved: Solved, words: Array) -> tuple:
    """The refined population, and the likelihood that it was tempered to."""
    stages = solved.problem, solved.regions, pipeline.weighter
    key = stage_keys(words)["refine"]
    return pipeline.proposal.refine(*stages, key)


def particle_count(pipeline: Any, first: Solved) -> int:
    """Room for either pass, so that shapes do not depend on which one ran."""
    if first.population.unfinished is None:
        return len(first.population.log_weights)
    seeds = len(first.regions.kept) if first.problem.has_square_shape else 0
    return max(seeds, pipeline.proposal.num_particles)
