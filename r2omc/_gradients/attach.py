"""Pick the estimator that is right for the arrays that are differentiated, or refuse."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._backend.derivatives import nan_tangent, refused_tangents, with_derivative
from .._likelihood.base import LogLikelihood
from .._likelihood.derived.likelihood import DerivedLikelihood
from .._logprob import Density, Moved, first_jump, graph_of, moves_a_step
from .._numerics.selecting import where
from .._numerics.statistics import finite_or
from .._posterior.domain import Domain
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.stages import Population, Regions
from .._status import Path, code_if
from .._types import Count, Flag, LogWeights, Observations, Positions, Scalar
from .._weighter.base import AbstractLikelihoodWeighter, AbstractWeighter
from . import particles, refusals, roots
from .refusals import Finding


class Solved(eqx.Module):
    """Everything that inference produced, with no derivatives attached.

    Attributes:
        weighter: The likelihood that the population was refined to, if it may have been.
        has_roots: Whether the population may consist of the first pass's roots.
    """

    problem: Problem
    regions: Regions
    population: Population
    weighter: AbstractLikelihoodWeighter | None = None
    has_roots: bool = eqx.field(static=True, default=False)


class Inputs(NamedTuple):
    """All that a derivative may be taken in.

    Attributes:
        settings: The arrays that shape the answer only at a finite tolerance.
        closed_over: The traced values that the components' methods read from elsewhere.
        domain: The prior's bounds.
    """

    model: Model
    observed: Observations
    weighter: AbstractWeighter
    settings: list
    closed_over: list
    domain: Domain | None = None


class Attached(NamedTuple):
    """The population's values. `refusal` is zero, with a derivative of NaN if there is none."""

    positions: Positions
    log_weights: LogWeights
    refusal: Scalar


class _Refused(Exception):
    """With the reason why no estimator is right."""


# From the moved inputs to positions and log weights, and what is wrong with those.
_Estimator = Callable[[Inputs], tuple[Positions, LogWeights, Count]]


def _moves(*tangents: PyTree) -> bool:
    return bool(jax.tree.leaves(tangents))


@dataclasses.dataclass
class _Derivative:
    """One derivative: where it is taken, and in which direction."""

    values: Attached
    inputs: Inputs
    tangents: Inputs
    solved: Solved

    def __post_init__(self) -> None:
        arrays, data = self.tangents.model.trace.arrays, self.tangents.observed
        self.moved = Moved(list(map(_moves, arrays)), _moves(data))
        self.graph = graph_of(self.inputs.model.trace)
        density = self.solved.problem.density
        self.density = density if isinstance(density, Density) else None
        # Whether the particles have anything to show. A warning needs a host callback.
        self.may_find = False

    def problem(self, inputs: Inputs) -> Problem:
        observed = finite_or(inputs.observed, 0)
        return dataclasses.replace(
            self.solved.problem, model=inputs.model, observed=observed
        )

    @property
    def has_closed_form(self) -> bool:
        """Whether a derived likelihood can serve particles that it did not produce."""
        density = self.density
        return density is not None and not (density.is_estimate or density.num_latents)

    def likelihood(self, inputs: Inputs) -> LogLikelihood | None:
        solved, problem = self.solved, self.problem(inputs)
        if solved.weighter is None:
            return DerivedLikelihood.of(problem, None).differentiable()
        weighter = (
            inputs.weighter if _moves(self.tangents.weighter) else solved.weighter
        )
        assert isinstance(weighter, AbstractLikelihoodWeighter)
        return weighter._as_value(problem, solved.regions).differentiable()

    def by_roots(self, moved: Inputs) -> tuple[Positions, LogWeights, Count]:
        population, optima = self.solved.population, self.solved.regions.optima
        problems = self.problem(moved), self.problem(self.inputs)
        found = roots.moving_roots(*problems, self.values.positions, population)
        finding = code_if(
            roots.is_folded(self.solved.problem.model, optima), Finding.FOLD
        )
        exact = population.report.exact & (population.report.path == Path.REGIONS.value)
        return *found, where(exact, finding, Finding.NOT_ROOTS.value)

    def probe(self, likelihood: LogLikelihood) -> particles.Probe:
        """What to look for. An estimate may jump in θ at a fixed key, and that does no harm."""
        derived = self.solved.weighter is None or self.inputs.weighter._derives
        if not (derived and self.density):
            return "jumps" if likelihood.traits.ignores_key else "edges"
        if not (self.density.is_bounded or moves_a_step(self.graph, self.moved)):
            return None
        return "edges" if self.density.has_discrete_estimate else "jumps"

    def by_particles(self) -> _Estimator:
        population, own = self.solved.population, _moves(self.tangents.weighter)
        if (likelihood := self.likelihood(self.inputs)) is None:
            raise _Refused(refusals.NO_ESTIMATOR)
        if line := likelihood.missed_jump(self.moved):
            raise _Refused(refusals.JUMP.format(line=line))
        probe = self.probe(likelihood)
        self.may_find |= probe is not None
        probe = probe if self.inputs.model.differentiable else None

        def estimate(moved: Inputs) -> tuple[Positions, LogWeights, Count]:
            at_moved = self.likelihood(moved)
            assert at_moved is not None
            log_weights, finding = particles.reweighted(
                at_moved, likelihood, self.values.positions, population, probe
            )
            if own:
                same = eqx.tree_equal(self.inputs.weighter, self.solved.weighter)
                finding = where(jnp.asarray(same), finding, Finding.RETUNED.value)
            return population.positions, log_weights, finding

        return estimate

    def estimators(self) -> tuple[list[_Estimator], Flag | bool]:
        """Those that may serve, and whether the last of them does."""
        solved, density = self.solved, self.density
        model, optima = solved.problem.model, solved.regions.optima
        may_refine = solved.weighter is not None
        refined = solved.population.report.path != Path.REGIONS.value
        if not solved.has_roots:
            if not may_refine:
                raise _Refused(refusals.NO_ESTIMATOR)
            return [self.by_particles()], False
        if line := first_jump(self.graph, self.moved):
            if self.has_closed_form:
                return [self.by_particles()], False
            if not may_refine:
                raise _Refused(refusals.JUMP.format(line=line))
            self.may_find = True
            return [_unmoved(solved, Finding.CHOICE), self.by_particles()], refined
        try:
            by_particles = self.by_particles() if may_refine else None
        except _Refused:
            # The first pass may yet answer, unless the code shows too many outputs for it.
            if density and density.informative(model.num_outputs).sum() > model.dim:
                raise
            by_particles = None
        self.may_find |= by_particles is None or not self.has_closed_form
        if by_particles is None:
            return [self.by_roots], False
        if density and self.has_closed_form:
            refined |= roots.is_folded(model, optima)
            refined |= roots.is_uneven(optima) & (not density.is_bounded)
        return [self.by_roots, by_particles], refined


def _unmoved(solved: Solved, finding: Finding) -> _Estimator:
    population = solved.population
    return lambda _: (population.positions, population.log_weights, jnp.int32(finding))


def _check_settings(inputs: Inputs, tangents: Inputs, solved: Solved) -> None:
    """Refuse a derivative in arrays that no estimator follows."""
    if _moves(tangents.closed_over):
        raise _Refused(refusals.COMPONENT)
    if _moves(tangents.domain) and not _moves(tangents.model.constrain):
        raise _Refused(refusals.BOUNDS)
    if _moves(tangents.settings) and not (solved.has_roots or inputs.weighter._derives):
        raise _Refused(refusals.SETTINGS)
    ours, tuned = map(jax.tree.structure, (inputs.weighter, solved.weighter))
    if _moves(tangents.weighter) and ours != tuned:
        raise _Refused(refusals.SETTINGS)


def _tangents(values: Attached, given: tuple, of_given: tuple) -> Attached:
    (inputs, solved, ok), tangents = given, of_given[0]
    model = tangents.model
    used = model.simulate, model.constrain, tangents.observed, tangents.weighter

    def by_prior(moved: Inputs) -> tuple[Positions, LogWeights, Count]:
        """Whatever made the particles, a change of the prior's density reweights them."""
        log_prior = jax.vmap(moved.model.log_prior)(values.positions)
        return solved.population.positions, log_prior, jnp.int32(0)

    estimators, last, may_find = [by_prior], False, False
    try:
        _check_settings(inputs, tangents, solved)
        if _moves(*used):
            derivative = _Derivative(values, inputs, tangents, solved)
            estimators, last = derivative.estimators()
            may_find = derivative.may_find
    except _Refused as refusal:
        return refused_tangents(str(refusal), values, tangents)

    def estimate(moved: Inputs) -> tuple[Positions, LogWeights, Count]:
        failed = _unmoved(solved, Finding.NONE)
        branches = [lambda each=each: each(moved) for each in [failed, *estimators]]
        return jax.lax.switch(ok * (1 + last), branches)

    (*_, finding), (speeds, slopes, _) = eqx.filter_jvp(
        estimate, (inputs,), (tangents,)
    )
    refusal = nan_tangent(tangents, ~ok)
    refusal += nan_tangent(tangents, finding, refusals.warn_of if may_find else None)
    # Particles that are known to stay put give any function of θ a derivative.
    still = not (solved.has_roots and _moves(*used))
    speeds = None if still or speeds is None else speeds + refusal
    return Attached._make([speeds, slopes, refusal])


def attach_gradients(inputs: Inputs, solved: Solved, ok: Flag) -> Attached:
    """The population's positions and log weights, as functions of the inputs."""
    population = solved.population
    values = Attached(population.positions, population.log_weights, jnp.zeros(()))
    return with_derivative(_tangents, values, (inputs, solved, ok))
