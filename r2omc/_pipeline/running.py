"""The two ways to run the algorithm: inside the caller's trace, or step by step."""

import contextlib
import dataclasses
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._errors import R2OMCError
from .._numerics.compiling import LIGHT_ELEMENTS, Step, StepInPieces
from .._numerics.execution import detached, is_tracing, show_progress, when
from .._numerics.interpreter import call_for_tracing
from .._numerics.selecting import select
from .._posterior.diagnostics import warn_of_doubts
from .._posterior.posterior import Posterior, Record
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.stages import Population
from . import algorithm
from .gradients import Solved, attach_gradients
from .result import assemble, padded

_LIGHT_RUN = 64  # With more elements in one run, the pilot is worth optimising.
_LIGHT_STARTS = (
    2**14
)  # Likewise for the Jacobians of seeds that only start a refinement.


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


def _posing(*arguments: Any) -> Step:
    light = Step(_pose, False, *arguments)
    model = light.shapes()[0].model
    heavy = model.simulate.has_loops or model.footprint > _LIGHT_RUN
    return Step(_pose, True, *arguments) if heavy else light


def _optimising(*arguments: Any) -> Step:
    light = Step(_first_pass, False, *arguments)
    solved = light.shapes()
    model, only_starts = solved.problem.model, len(solved.population.log_weights) == 1
    work = len(solved.regions.kept) * model.footprint * model.dim
    heavy = model.simulate.has_loops or work > _LIGHT_STARTS or not only_starts
    return Step(_first_pass, True, *arguments) if heavy else light


def _refining(pipeline: Any, solved: Solved, words: Array) -> Step:
    kind = StepInPieces if pipeline.mesh is None else Step
    return kind(_refine, True, pipeline, solved, words, precise=True)


def _finishing(
    pipeline: Any, solved: Solved, refined: Population | None, observed: Any
) -> Step:
    size = algorithm.particle_count(pipeline, solved)
    if refined is not None:
        solved = dataclasses.replace(solved, population=refined)
    heavy = size * solved.problem.model.dim > LIGHT_ELEMENTS
    return Step(_finish, heavy, pipeline.prior, solved, observed, size, precise=True)


def _compile_pose(
    threads: Executor, pose: Step, pipeline: Any, words: Array, earlier: Record | None
) -> None:
    """While the mask compiles, lower the first pass on the guess that it keeps all."""
    pose.compile_in(threads)
    problem = pose.shapes()[0]
    with contextlib.suppress(R2OMCError):  # The guess may be the cause.
        _optimising(pipeline, problem, problem.width, words, earlier).lower()


def _compile_rest(
    threads: Executor, first: Step, pipeline: Any, words: Array, observed: Array
) -> None:
    """Trace each step that is sure to run while the one before it compiles."""
    first.compile_in(threads)
    solved, refined = first.shapes(), None
    if solved.population.unfinished is not None and not solved.has_roots:
        refine = _refining(pipeline, solved, words)
        refine.compile_in(threads)
        refined = refine.shapes()
    _finishing(pipeline, solved, refined, observed).compile_in(threads)


def _step_by_step(
    threads: Executor, pipeline: Any, data: PyTree, words: Array, earlier: Record | None
) -> Posterior:
    """Each step's result decides what is compiled next, and how much of it."""
    pose = _posing(pipeline, data, words, earlier)
    # Shapes alone do not tell how a mesh will have split the arrays.
    ahead = pipeline.mesh is None and pose.is_new()
    if ahead:
        _compile_pose(threads, pose, pipeline, words, earlier)
    problem, observed = pose.run()
    width = max(int(jax.device_get(problem.mask).sum()), 1)
    first = _optimising(pipeline, problem, width, words, earlier)
    if ahead and not problem.failure:
        _compile_rest(threads, first, pipeline, words, observed)
    solved, refined = first.run(), None
    if solved.population.unfinished:
        refined = _refining(pipeline, solved, words).run()
    return _finishing(pipeline, solved, refined, observed).run()


def infer(
    pipeline: Any, data: PyTree, words: Array, earlier: Record | None
) -> Posterior:
    if is_tracing():
        _announce(pipeline, "the pipeline")
        return call_for_tracing(_in_one_trace, pipeline, data, words, earlier)
    with ThreadPoolExecutor() as threads:
        arguments = threads, pipeline, data, words, earlier
        posterior = call_for_tracing(_step_by_step, *arguments)
    warn_of_doubts(posterior.diagnostics)
    return posterior
