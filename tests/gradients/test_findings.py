"""Derivatives that only a run shows to be wrong are NaN, with a warning."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.stats import norm
from reference import UNIT_NORMAL, shifted

import r2omc

pytestmark = pytest.mark.slow


def assert_nan(reason, posterior_at, at):
    slope = jax.grad(lambda x: posterior_at(x).mean())
    slope = jax.jit(slope, compiler_options=r2omc.compiler_options())
    with pytest.warns(r2omc.InferenceWarning, match=reason):
        assert np.isnan(slope(at))


class Widening(r2omc.AbstractLikelihoodWeighter):
    scale: jax.Array

    def log_likelihood(self, problem, regions, position, key):
        theta = problem.model.constrain(position)
        return norm.logpdf(problem.observed, theta, self.scale).sum()

    def review(self, problem, positions, round, key):
        return Widening(2 * self.scale), round == 0, r2omc.Report()


def test_a_weighter_that_retunes_the_array_that_is_differentiated():
    def posterior_at(scale):
        return r2omc.R2OMC(shifted, UNIT_NORMAL, weighter=Widening(scale))(np.ones(2))

    assert_nan("changed its own arrays", posterior_at, np.float32(1))


def test_a_choice_that_the_first_pass_cannot_follow():
    def posterior_at(chance):
        def simulate(theta, key):
            shift = jr.bernoulli(jr.fold_in(key, 0), chance)
            hidden = jr.laplace(jr.fold_in(key, 1))
            return theta + 0.3 * (shift + hidden + jr.normal(jr.fold_in(key, 2)))

        return r2omc.R2OMC(simulate, UNIT_NORMAL)(0.5)

    assert_nan("makes a choice", posterior_at, 0.4)


def test_a_kink_through_which_the_noise_is_solved_for():
    """The determinant jumps where a root crosses the kink."""

    def simulate(theta, key):
        return theta + jax.nn.leaky_relu(jr.normal(key), 0.3)

    pipeline = r2omc.R2OMC(simulate, UNIT_NORMAL, weighter=r2omc.NoiseInversion())
    assert_nan("jumps", lambda y: pipeline(y * jnp.array([1.0, 0.5])), 0.5)
