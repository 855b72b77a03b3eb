"""The checks hold a component to its own annotations and to its abstract class's."""

from __future__ import annotations

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jaxtyping import Array, Float, Int
from reference import UNIT_NORMAL

import r2omc
from r2omc import testing

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray


def like(base, *arguments, **changes):
    """A built-in component, with a change to the result of some methods."""

    def method(name, change):
        return lambda self, *given: change(getattr(base, name)(self, *given))

    methods = {name: method(name, change) for name, change in changes.items()}
    return type(base)("Changed", (base,), methods | {"__module__": __name__})(
        *arguments
    )


def field(name, change):
    return lambda x: eqx.tree_at(lambda x: getattr(x, name), x, replace_fn=change)


def boxes(**changes):
    return like(
        r2omc.JacobianEllipsoid,
        build=lambda x: like(r2omc.Ellipsoid, x.centre, x.factor, **changes),
    )


class Unsummed(r2omc.AbstractLikelihoodWeighter):
    def log_likelihood(self, problem, regions, position, key):
        return -(position**2)


def doubled(x):
    return jnp.concatenate([x, x])


WRONG = {
    r"(?s)result is f32\[3\], but must be Bool": lambda: testing.check_mask(
        like(r2omc.NoMask, __call__=lambda x: x.astype(float))
    ),
    r"(?s)result is bool\[6\].*outputs=3": lambda: testing.check_mask(
        like(r2omc.NoMask, __call__=doubled)
    ),
    r"(?s)result is f32\[1\], but must be Float": lambda: testing.check_distance(
        like(r2omc.SquaredEuclidean, __call__=lambda x: x[None])
    ),
    r"result is i32\[\], but must be Float": lambda: testing.check_distance(
        like(r2omc.SquaredEuclidean, log_det=lambda x: x.astype(int))
    ),
    r"result is f32\[1\]": lambda: testing.check_prior(
        {"a": UNIT_NORMAL, "b": like(r2omc.LogNormal, log_prob=lambda x: x[None])}
    ),
    r"support's shapes \[\(\)\], not \[\(1,\)\]": lambda: testing.check_prior(
        like(r2omc.LogNormal, sample=lambda x: x[None])
    ),
    "its support is an Interval": lambda: testing.check_prior(
        like(r2omc.LogNormal, support=lambda x: (0.0, np.inf))
    ),
    "it is real": lambda: testing.check_simulator(
        lambda theta, key: theta + 1j * jr.normal(key), UNIT_NORMAL
    ),
    r"result is f32\[2\], but must be .*Solution": lambda: testing.check_optimizer(
        like(r2omc.LevenbergMarquardt, minimise=lambda x: x.position)
    ),
    r"(?s)Solution.position is f32\[4\].*params=2": lambda: testing.check_optimizer(
        like(r2omc.LevenbergMarquardt, minimise=field("position", doubled))
    ),
    r"Ellipsoid.centre is f32\[4\]": lambda: testing.check_region_builder(
        like(r2omc.JacobianEllipsoid, build=field("centre", doubled))
    ),
    r"result is f32\[\], but must be Bool": lambda: testing.check_region_builder(
        boxes(contains=lambda x: x.astype(float))
    ),
    r"shape of a position, not \(1,\)": lambda: testing.check_region_builder(
        boxes(sample=lambda x: x[:1])
    ),
    r"Population.log_weights is f32\[16\]": lambda: testing.check_proposal(
        like(r2omc.RegionMixture, 8, __call__=field("log_weights", doubled))
    ),
    r"(?s)result is f32\[1\].*particles=8192": lambda: testing.check_weighter(
        like(r2omc.OwnRegion, log_weights=lambda x: x[:1])
    ),
    r"(?s)Unsummed.log_likelihood .*f32\[2\]": lambda: testing.check_weighter(
        Unsummed()
    ),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_result_of_the_wrong_shape_or_dtype(message):
    with pytest.raises(AssertionError, match=message):
        WRONG[message]()


class Weighted(r2omc.AbstractDistance):
    weights: Float[Array, " outputs"]

    def __call__(self, simulated: Float[Array, " n"], observed: Float[Array, " n"]):
        return (self.weights * self.gaps(simulated - observed)).sum()

    def gaps(self, difference: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.abs(difference)


class Collapsing(Weighted):
    def gaps(self, difference: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.abs(difference).sum(keepdims=True)


class TwoOutputs(r2omc.AbstractMask):
    @eqx.filter_jit
    def __call__(self, pilot: r2omc.Pilot, key: PRNGKeyArray) -> Int[Array, " 2"]:
        return pilot.responds()


def scalar(theta: Float[Array, ""], key: PRNGKeyArray) -> Float[Array, ""]:
    return theta + jr.normal(key, (2,))


class Counts(eqx.Module):
    def __call__(self, theta, noise, key) -> Int[Array, ""]:
        return theta + noise


@pytest.mark.parametrize(
    ("check", "arguments", "name"),
    [
        (testing.check_distance, [Collapsing(jnp.ones(3))], "Collapsing.gaps"),
        (testing.check_mask, [TwoOutputs()], "TwoOutputs.__call__"),
        (testing.check_simulator, [scalar, UNIT_NORMAL], "scalar"),
        (testing.check_simulator, [jax.jit(scalar), UNIT_NORMAL], "scalar"),
        (
            testing.check_simulator,
            [r2omc.NoiseSimulator(Counts(), ()), UNIT_NORMAL],
            "Counts.__call__",
        ),
    ],
)
def test_a_method_that_breaks_its_own_annotations(check, arguments, name):
    with pytest.raises(AssertionError, match=f"{name} keeps to its own annotations"):
        check(*arguments)


def test_a_field_that_breaks_its_annotation():
    with pytest.raises(AssertionError, match=r"Weighted.weights is f32\[1,3\]"):
        testing.check_distance(Weighted(jnp.ones((1, 3))))


def test_right_components_pass_and_are_left_as_they_were():
    testing.check_distance(Weighted(jnp.ones(3)))
    testing.check_region_builder(like(r2omc.JacobianEllipsoid, build=lambda x: (x, 5)))
    testing.check_distance(like(r2omc.SquaredEuclidean, log_det=lambda x: 0.0))
    assert Weighted(jnp.ones(3))(np.ones((2, 3)), np.zeros(3)) == 6
