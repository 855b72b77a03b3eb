"""Where solving for the noise is not exact, another likelihood answers."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.stats import norm
from reference import UNIT_NORMAL, assert_follows, under_unit_normal

import r2omc
from r2omc._proposal.fallback import unless_exact
from r2omc._status import Path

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


def log_folded(theta, data):
    """Of each observation of |θ + u|."""
    return jnp.logaddexp(norm.logpdf(data, theta), norm.logpdf(-data, theta))


class BothRoots(r2omc.AbstractLikelihoodWeighter):
    def log_likelihood(self, problem, regions, position, key):
        return log_folded(problem.model.constrain(position), problem.observed).sum()


@pytest.mark.slow
def test_a_trace_differentiates_the_likelihood_that_answered(monkeypatch):
    """Far from zero the second root has no weight, and solving is exact."""
    # This compiles much sooner than the learned density.
    monkeypatch.setattr(r2omc.NoiseInversion, "_fallback", lambda self: BothRoots())

    def inferred(data):
        posterior = r2omc.R2OMC(
            lambda t, key: jnp.abs(t + jr.normal(key)),
            r2omc.TruncatedNormal(low=0.0),
            weighter=r2omc.NoiseInversion(),
        )(data)
        return posterior.mean(), posterior.diagnostics.exact

    def known(data):
        theta = jnp.linspace(0.005, 9.995, 1000)
        log = norm.logpdf(theta) + log_folded(theta[:, None], data).sum(axis=1)
        return jax.nn.softmax(log) @ theta

    run = jax.jit(jax.value_and_grad(inferred, has_aux=True))
    for data, solved in ([0.4, 1.1, 0.8], False), ([4.6, 5.0, 4.4], True):
        (mean, exact), slope = run(data := jnp.array(data))
        assert exact == solved
        true_mean, true_slope = jax.value_and_grad(known)(data)
        assert mean == pytest.approx(float(true_mean), abs=0.04)
        np.testing.assert_allclose(slope, true_slope, atol=0.03)


EXACT, INEXACT, FAILED = {"exact": True}, {}, {"failure": r2omc.Failure.STALLED}


@pytest.mark.parametrize(
    ("first", "second", "answer"),
    [
        (EXACT, INEXACT, "first"),
        (INEXACT, INEXACT, "second"),
        (INEXACT, FAILED, "first"),
        (FAILED, FAILED, "second"),
        ({"path": Path.HAMILTONIAN}, INEXACT, "first"),
    ],
)
def test_which_of_two_results_is_kept(first, second, answer):
    def refined(fields, name):
        arrays = jnp.zeros((4, 1)), jnp.zeros(4), jnp.zeros((4, 2), jnp.uint32)
        population = r2omc.Population(*arrays, jnp.ones(()), r2omc.Report(**fields))
        return population, weighters[name]

    weighters = {"first": r2omc.NoiseInversion(), "second": r2omc.LearnedDensity()}
    found = unless_exact(
        refined(first, "first"), lambda: refined(second, "second"), pytest.fail
    )
    assert found[1] is weighters[answer]
