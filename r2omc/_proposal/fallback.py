"""Refine again with a second likelihood, if the first gave no exact answer."""

from collections.abc import Callable

from .._backend.compiling import compiled, decided
from .._backend.control import when
from .._likelihood.base import LogLikelihood
from .._likelihood.either import Choice, EitherLikelihood
from .._numerics.selecting import branch
from .._problem.stages import Population, Report
from .._status import Path
from .._types import Flag
from .._weighter.base import AbstractLikelihoodWeighter
from .refinement import charged

Refined = tuple[Population, AbstractLikelihoodWeighter]


@compiled(hot=False)
def _falls_short(report: Report) -> Flag:
    """Chains have too many parameters for a second likelihood to do better."""
    inexact = ~report.exact & (report.path != Path.HAMILTONIAN.value)
    return (report.failure > 0) | inexact


@compiled(hot=False)
def _is_better(second: Report, first: Report) -> Flag:
    """An approximate answer with its warnings is kept, where the alternative is none."""
    return (second.failure == 0) | (first.failure > 0)


def unless_exact(
    first: Refined,
    second: Callable[[], Refined],
    as_value: Callable[[AbstractLikelihoodWeighter], LogLikelihood],
) -> Refined:
    """A plain call compiles `second` only if it is needed. A trace holds both."""
    population, weighter = first
    needed = decided(_falls_short(population.report), likely=False)
    if needed is False:
        return first
    other, other_weighter = second() if needed is True else when(needed, second)
    better = _is_better(other.report, population.report)
    other = charged(other, population.report)
    if needed is True:
        return (other, other_weighter) if better else first
    choice = Choice(as_value(weighter), as_value(other_weighter), needed & better)
    either = EitherLikelihood(choice.first.problem, choice)
    return branch(choice.is_second, other, population), weighter._with_value(either)
