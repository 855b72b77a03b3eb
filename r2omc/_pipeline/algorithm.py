"""The algorithm, and the two ways of running it: staged from Python, or in one trace."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._errors import DataError, ModelError
from .._numerics.execution import (
    Execution,
    detached,
    is_tracing,
    select,
    show_progress,
    when,
)
from .._numerics.keys import from_words
from .._optimizer.restarts import without_roots
from .._posterior.diagnostics import warn_of_doubts
from .._posterior.posterior import Posterior, Record
from .._problem.model import Model, build_model, flatten
from .._problem.pilot import Pilot, run_pilot
from .._problem.problem import Problem, bind
from .._problem.signature import summarise
from .._problem.stages import Optima, Regions, Seeds
from .._proposal.base import AbstractRefiningProposal
from .._types import OutputMask
from .._weighter.base import AbstractLikelihoodWeighter
from .gradients import Solved, attach_gradients
from .memory import seed_count
from .result import assemble, padded

_STAGES = ("prior", "pilot", "mask", "seeds", "optimizer", "proposal", "refine")


def _keys(words: Array) -> dict[str, PRNGKeyArray]:
    return dict(zip(_STAGES, jr.split(from_words(words), len(_STAGES)), strict=True))


def prepare(pipeline: Any, words: Array) -> Model:
    execution = Execution(pipeline.chunk_size, pipeline.mesh, pipeline.progress)
    parts = pipeline.simulator, pipeline.prior, pipeline.distance, _keys(words)["prior"]
    return build_model(
        *parts, unconstrained=pipeline.unconstrained, execution=execution
    )


def find_mask(pipeline: Any, model: Model, words: Array) -> tuple[Pilot, OutputMask]:
    keys = _keys(words)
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
        lambda item: seeds.objective(problem, item[0]).solution(
            item[1], converged=True, evaluations=1
        ),
        (jnp.arange(len(seeds)), earlier.optima / model.scale),
        footprint=model.footprint * model.dim,
        active=seeds.active,
    )
    seeds, solutions = jax.tree.map(
        lambda old, new: jnp.concatenate([old, new]) if old.ndim else new,
        (seeds, solutions),
        (optima.seeds, optima.solutions),
    )
    return without_roots(seeds, solutions)


def find_regions(
    pipeline: Any, model: Model, observed: Array, words: Array, earlier: Record | None
) -> tuple[Problem, Regions]:
    """Lines 2 to 6 of the paper's Algorithm 1."""
    keys, report = _keys(words), model.execution.report
    pilot, mask = find_mask(pipeline, model, words)
    problem = bind(pilot, pipeline.distance, mask, observed, pipeline.allow_missing)
    report("mask: {:.0f} outputs kept", problem.mask.sum())

    first = 0 if earlier is None else len(earlier.observed)
    seed_key = jr.fold_in(keys["seeds"], first) if first else keys["seeds"]
    seeds = pipeline.proposal.seeds(
        problem, seed_count(pipeline, model.dim), first, seed_key
    )
    optima = pipeline.optimizer(problem, seeds, keys["optimizer"])
    if earlier is not None:
        optima = _with_earlier(problem, optima, earlier)
    regions = pipeline.region_builder(problem, optima)
    report("optimised: {:.0f} regions kept", regions.kept.sum())
    return problem, regions


def _first_pass(
    pipeline: Any, model: Model, observed: Array, words: Array, earlier: Record | None
) -> Solved:
    problem, regions = find_regions(pipeline, model, observed, words, earlier)
    population = pipeline.proposal(
        problem, regions, pipeline.weighter, _keys(words)["proposal"]
    )
    if population.unfinished is not None:
        unfinished = population.unfinished & (problem.failure == 0)
        population = dataclasses.replace(population, unfinished=unfinished)
    refines = isinstance(pipeline.proposal, AbstractRefiningProposal)
    by_region = refines and not isinstance(
        pipeline.weighter, AbstractLikelihoodWeighter
    )
    return Solved(
        problem, regions, population, has_roots=by_region and problem.may_be_square
    )


def _refine(pipeline: Any, solved: Solved, words: Array) -> tuple:
    key = _keys(words)["refine"]
    return pipeline.proposal.refine(
        solved.problem, solved.regions, pipeline.weighter, key
    )


def _size(pipeline: Any, first: Solved) -> int:
    refined = (
        0 if first.population.unfinished is None else pipeline.proposal.num_particles
    )
    return max(len(first.population.log_weights), refined)


def _solve(
    pipeline: Any, model: Model, observed: Array, words: Array, earlier: Record | None
) -> Solved:
    first = _first_pass(pipeline, model, observed, words, earlier)
    unfinished, size = first.population.unfinished, _size(pipeline, first)
    population, likelihood = padded(first.population, size), None
    if unfinished is not None:
        refined, likelihood = when(unfinished, lambda: _refine(pipeline, first, words))
        population = select(unfinished, padded(refined, size), population)
    return dataclasses.replace(first, population=population, likelihood=likelihood)


@eqx.filter_jit
def _in_one_trace(
    pipeline: Any, data: PyTree, words: Array, earlier: Record | None
) -> Posterior:
    model, observed = (
        prepare(pipeline, words),
        flat_observations(pipeline, data, earlier),
    )
    solved = detached(_solve, pipeline, model, observed, words, earlier)
    positions, log_weights = attach_gradients((model, observed), solved)
    return assemble(
        solved, model, pipeline.prior.support(), observed, positions, log_weights
    )


@functools.cache
def _compiled(fn: Callable) -> Callable:
    """`filter_jit`, with options that only an outermost `jit` may set."""
    return eqx.filter_jit(fn, compiler_options=_compiler_options())


@functools.cache
def _compiler_options() -> dict[str, Any]:
    import json
    import os

    return json.loads(os.environ.get("OPTS", "{}"))


def _start(
    pipeline: Any, data: PyTree, words: Array, earlier: Record | None
) -> tuple[Solved, Array]:
    if pipeline.progress:
        show_progress("compiling the first pass")
    observed = flat_observations(pipeline, data, earlier)
    return _first_pass(
        pipeline, prepare(pipeline, words), observed, words, earlier
    ), observed


def _go_on(pipeline: Any, solved: Solved, words: Array) -> Any:
    if pipeline.progress:
        show_progress("compiling the refinement")
    return _refine(pipeline, solved, words)[0]


def _finish(prior: Any, solved: Solved, observed: Array, size: int) -> Posterior:
    population = padded(solved.population, size)
    solved = dataclasses.replace(solved, population=population)
    weighted = population.positions, population.log_weights
    return assemble(solved, solved.problem.model, prior.support(), observed, *weighted)


def infer(
    pipeline: Any, data: PyTree, words: Array, earlier: Record | None = None
) -> Posterior:
    """Outside a trace, the refinement is compiled only once it is known to be needed."""
    if is_tracing():
        return _in_one_trace(pipeline, data, words, earlier)
    solved, observed = _compiled(_start)(pipeline, data, words, earlier)
    size = _size(pipeline, solved)
    if solved.population.unfinished:
        problem = solved.problem.narrowed(
            int(jax.device_get(solved.problem.mask).sum())
        )
        population = _compiled(_go_on)(
            pipeline, dataclasses.replace(solved, problem=problem), words
        )
        solved = dataclasses.replace(solved, population=population)
    posterior = _compiled(_finish)(pipeline.prior, solved, observed, size)
    warn_of_doubts(posterior.diagnostics)
    return posterior
