"""Where solving for the noise is not exact, another likelihood answers."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.stats import norm
from reference import UNIT_NORMAL, assert_follows, under_unit_normal

import r2omc

DATA = np.array([[0.5, 0.9], [-0.2, 0.3], [0.4, -0.1]], np.float32)


def squared(theta, key):
    """A noisy point, squared as a complex number, so that two noises give each output."""
    x, y = jnp.array([theta, 0.3]) + 0.5 * jr.normal(key, (2,))
    return jnp.stack([x * x - y * y, 2 * x * y])


def log_likelihood(theta, data):
    """Of each observation."""
    root = jnp.sqrt(data[:, 0] + 1j * data[:, 1])
    both = (
        norm.logpdf(x.real, theta, 0.5) + norm.logpdf(x.imag, 0.3, 0.5)
        for x in (root, -root)
    )
    return jnp.logaddexp(*both) - jnp.log(4 * jnp.abs(root) ** 2)


TRUTH = under_unit_normal(lambda t: np.asarray(log_likelihood(t, DATA), float))


@pytest.mark.slow
def test_the_default_learns_the_likelihood_where_noise_inversion_refuses(optimised):
    posterior = r2omc.R2OMC(squared, UNIT_NORMAL, quiet=True)(DATA)
    assert_follows(posterior, TRUTH, limit=0.08)
    facts = posterior.diagnostics
    assert (facts.likelihood, bool(facts.exact)) == ("learned density", False)
    refused = r2omc.R2OMC(squared, UNIT_NORMAL, weighter=r2omc.NoiseInversion())(DATA)
    assert refused.diagnostics.failure == r2omc.Failure.SEVERAL_NOISE_ROOTS


class BothRoots(r2omc.AbstractLikelihoodWeighter):
    def log_likelihood(self, problem, regions, position, key):
        return log_likelihood(problem.model.constrain(position), problem.observed).sum()


@pytest.mark.slow
def test_a_trace_takes_its_value_and_its_derivative_from_the_one_that_answered(
    monkeypatch,
):
    """Far from the origin the second root has no weight, and solving is exact."""
    # It compiles much sooner than the learned density.
    monkeypatch.setattr(r2omc.NoiseInversion, "_fallback", lambda self: BothRoots())

    def inferred(data):
        prior = r2omc.TruncatedNormal(low=0.0)
        posterior = r2omc.R2OMC(squared, prior)(data)
        return posterior.mean(), posterior.diagnostics.exact

    def known(data):
        theta = jnp.linspace(0, 6, 1201)[:, None]
        log = norm.logpdf(theta[:, 0]) + log_likelihood(theta, data).sum(axis=1)
        return jax.nn.softmax(log) @ theta[:, 0]

    options = r2omc.compiler_options()
    run = jax.jit(jax.value_and_grad(inferred, has_aux=True), compiler_options=options)
    for data, solved in (DATA, False), (DATA + np.array([9, 0]), True):
        (mean, exact), slope = run(data)
        assert exact == solved
        true_mean, true_slope = jax.value_and_grad(known)(data)
        assert mean == pytest.approx(float(true_mean), abs=0.03)
        np.testing.assert_allclose(slope, true_slope, atol=0.015)
