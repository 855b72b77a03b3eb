"""The two ways to run the algorithm: inside the caller's trace, or step by step."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._backend.compiling import Step
from .._backend.execution import detached, is_tracing, show_progress, when
from .._numerics.selecting import select
from .._posterior.diagnostics import warn_of_doubts
from .._posterior.posterior import Posterior, Record
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.stages import Population
from . import algorithm
from .gradients import Solved, attach_gradients
from .result import assemble, padded


def _solve(
    pipeline: Any, model: Model, observed: Array, words: Array, earlier: Record | None
) -> Solved:
    problem = algorithm.pose(pipeline, model, observed, words)
    first = algorithm.first_pass(pipeline, problem, words, earlier)
    unfinished, size = (
        first.population.unfinished,
        algorithm.particle_count(pipeline, first),
    )
    population, likelihood = padded(first.population, size), None
    if unfinished is not None:
        refined, likelihood = when(
            unfinished, lambda: algorithm.refine(pipeline, first, words)
        )
        population = select(unfinished, padded(refined, size), population)
    return dataclasses.replace(first, population=population, likelihood=likelihood)


@eqx.filter_jit
def _in_one_trace(
    pipeline: Any, data: PyTree, words: Array, earlier: Record | None
) -> Posterior:
    model = algorithm.prepare(pipeline, words)
    observed = algorithm.flat_observations(pipeline, data, earlier)
    solved = detached(_solve, pipeline, model, observed, words, earlier)
    weighted = attach_gradients((model, observed), solved)
    return assemble(solved, model, pipeline.prior.support(), observed, *weighted)


def _announce(pipeline: Any, step: str) -> None:
    """This runs only while a step is traced, which is just before it is compiled."""
    if pipeline.progress:
        show_progress(f"compiling {step}")


def _pose(
    pipeline: Any, data: PyTree, words: Array, earlier: Record | None
) -> tuple[Problem, Array]:
    _announce(pipeline, "the mask")
    model = algorithm.prepare(pipeline, words)
    observed = algorithm.flat_observations(pipeline, data, earlier)
    return algorithm.pose(pipeline, model, observed, words), observed


def _first_pass(
    pipeline: Any, problem: Problem, width: int, words: Array, earlier: Record | None
) -> Solved:
    _announce(pipeline, "the first pass")
    return algorithm.first_pass(pipeline, problem.narrowed(width), words, earlier)


def _refine(pipeline: Any, solved: Solved, words: Array) -> Population:
    _announce(pipeline, "the refinement")
    return algorithm.refine(pipeline, solved, words)[0]


def _finish(prior: Any, solved: Solved, observed: Array, size: int) -> Posterior:
    population = padded(solved.population, size)
    solved = dataclasses.replace(solved, population=population)
    weighted = population.positions, population.log_weights
    return assemble(solved, solved.problem.model, prior.support(), observed, *weighted)


def _step_by_step(
    pipeline: Any, data: PyTree, words: Array, earlier: Record | None
) -> Posterior:
    problem, observed = Step(_pose, True, pipeline, data, words, earlier).run()
    width = max(int(jax.device_get(problem.mask).sum()), 1)
    solved = Step(_first_pass, True, pipeline, problem, width, words, earlier).run()
    size = algorithm.particle_count(pipeline, solved)
    if solved.population.unfinished:
        refined = Step(_refine, True, pipeline, solved, words, precise=True).run()
        solved = dataclasses.replace(solved, population=refined)
    return Step(
        _finish, False, pipeline.prior, solved, observed, size, precise=True
    ).run()


def infer(
    pipeline: Any, data: PyTree, words: Array, earlier: Record | None
) -> Posterior:
    if is_tracing():
        _announce(pipeline, "the pipeline")
        return _in_one_trace(pipeline, data, words, earlier)
    posterior = _step_by_step(pipeline, data, words, earlier)
    warn_of_doubts(posterior.diagnostics)
    return posterior
