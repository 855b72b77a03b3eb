"""A component can be written, and its result read, with public names alone."""

import inspect
import re
import typing

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from reference import UNIT_NORMAL, shifted

import r2omc

PUBLIC = {getattr(r2omc, name) for name in r2omc.__all__}


def classes_in(hint):
    if isinstance(hint, type) and hint.__module__.startswith("r2omc."):
        yield hint
    for argument in typing.get_args(hint):
        for item in argument if isinstance(argument, list) else [argument]:
            yield from classes_in(item)


def test_no_method_that_an_author_meets_takes_or_returns_a_private_type():
    reached = [kind for kind in PUBLIC if kind.__name__.startswith("Abstract")]
    for kind in reached:  # It grows, by the types that those methods mention.
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if name == "__call__" or not name.startswith("_"):
                for hint in typing.get_type_hints(method).values():
                    reached += set(classes_in(hint)) - set(reached)
    assert {r2omc.Report, r2omc.Seeds, r2omc.Quadratic} <= set(reached)
    assert set(reached) <= PUBLIC


@pytest.mark.parametrize("kind", [r2omc.Doubt, r2omc.Failure])
def test_each_doubt_and_failure_is_documented(kind):
    assert re.findall(r"^ +([A-Z_]+): ", kind.__doc__, re.M) == list(kind.__members__)


def test_doubts_and_failures_are_tested_by_name_in_a_trace():
    pipeline = r2omc.R2OMC(
        shifted, UNIT_NORMAL, weighter=r2omc.OwnRegion(), num_seeds=64
    )

    @jax.jit
    @jax.vmap
    def named(observed):
        found = pipeline(observed).diagnostics
        return (
            (found.doubts & r2omc.Doubt.LOW_ESS) != 0,
            (found.doubts & r2omc.Doubt.UNCALIBRATED) != 0,
            found.failure == r2omc.Failure.NON_FINITE_DATA,
        )

    low, uncalibrated, bad = (x.tolist() for x in named(jnp.array([0.5, jnp.nan])))
    assert (low, uncalibrated, bad) == ([True, False], [False, False], [False, True])


class Refining(r2omc.AbstractRefiningProposal):
    num_particles: int = 4096

    def __call__(self, problem, regions, weighter, key):
        few = r2omc.RegionMixture(64)(problem, regions, weighter, key)
        return eqx.tree_at(
            lambda p: p.unfinished, few, few.ess < 400, is_leaf=lambda x: x is None
        )

    def refine(self, problem, regions, weighter, key):
        more = r2omc.RegionMixture(self.num_particles)
        return more(problem, regions, weighter, key), None


@pytest.mark.parametrize("wrap", [lambda f: f, eqx.filter_jit], ids=["plain", "jit"])
def test_a_refining_proposal_of_ones_own(wrap):
    pipeline = r2omc.R2OMC(shifted, UNIT_NORMAL, proposal=Refining())
    posterior = wrap(pipeline)(jnp.array(1.0))
    assert posterior.ess > 400
    assert posterior.mean() == pytest.approx(0.5, abs=0.06)
