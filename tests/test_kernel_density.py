"""`KernelDensity`: the likelihood from simulations at each position."""

import distrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from reference import (
    UNIT_NORMAL,
    Grid,
    assert_follows,
    assert_refines_normal_data,
    conjugate,
    shifted,
    under_unit_normal,
)
from scipy import stats

import r2omc
from r2omc._likelihood import kernel_survey

DATA = np.array([0.3, 1.9, 1.0])


def with_kernel(simulate, prior=UNIT_NORMAL, **options):
    return r2omc.R2OMC(simulate, prior, weighter=r2omc.KernelDensity(), **options)


def failing(low=-99.0, high=99.0):
    """θ + u, which overflows below `low` and fails three times in five above `high`."""
    bounds = np.array([low, high], np.float32)

    def simulate(theta, key):
        low, high = jnp.asarray(bounds)
        value = jnp.where(theta < low, jnp.inf, shifted(theta, jr.fold_in(key, 1)))
        return jnp.where((jr.uniform(key) < 0.6) & (theta > high), jnp.nan, value)

    return with_kernel(simulate)


def test_repeated_observations_in_any_order():
    facts = assert_refines_normal_data(failing(), DATA)
    assert (facts.likelihood, bool(facts.exact)) == ("kernel density", False)
    assert facts.inversions == 0


def test_failed_runs_count_as_misses():
    def log_density(t):
        return conjugate(3).logpdf(t) + 3 * np.log(np.where(t > 0.5, 0.4, 1))

    assert_follows(failing(-1.0, 0.5)(np.ones(3)), Grid(log_density, -1, 5))


@pytest.mark.slow
def test_impossible_and_barely_possible_observations():
    with pytest.raises(r2omc.InferenceError, match="cannot produce the observed"):
        failing()([0.0, 80.0, 0.0]).mean()
    with pytest.warns(r2omc.InferenceWarning, match="misspecified"):
        assert failing()([0.0, 9.0, 0.0]).ok


@pytest.mark.slow
def test_missing_entries_and_observations():
    pipeline = with_kernel(
        shifted, distrax.Normal(jnp.zeros(2), 1.0), allow_missing=True
    )
    posterior = pipeline([[1.0, np.nan], [np.nan, np.nan], [1.0, 1.0]])
    assert_follows(posterior, conjugate(2), lambda t: t[:, 0])
    assert_follows(posterior, conjugate(1), lambda t: t[:, 1])


@pytest.mark.slow
def test_skewed_noise_gets_a_narrow_kernel():
    def simulate(theta, key):
        flip, noise = jr.uniform(key), jr.normal(jr.fold_in(key, 1))
        return theta + jnp.where(flip < 0.3, 3.0, 0.0) + 0.5 * noise

    data = np.asarray(jax.vmap(simulate, (None, 0))(0.5, jr.split(jr.key(2), 20)))
    posterior = with_kernel(simulate, proposal=r2omc.TemperedProposal(512))(data)
    truth = under_unit_normal(
        lambda t: np.log(
            0.7 * stats.norm.pdf(data, t, 0.5) + 0.3 * stats.norm.pdf(data, t + 3, 0.5)
        )
    )
    assert posterior.diagnostics.bandwidth < 0.5
    assert_follows(posterior, truth, limit=0.1)


@pytest.mark.slow
def test_counts_inform_if_they_are_large_and_are_refused_if_small():
    pipeline = with_kernel(
        lambda theta, key: jr.poisson(key, theta),
        distrax.Uniform(0.1, 200.0),
        proposal=r2omc.TemperedProposal(256),
    )
    assert_follows(pipeline(100), stats.gamma(101), limit=0.12)
    with pytest.raises(r2omc.InferenceError, match="not differentiable"):
        pipeline(1).mean()


@pytest.mark.parametrize("spread", [0.0, 1e-7, 1e-6, 1e-2])
def test_rounding_does_not_make_independent_outputs_look_correlated(spread):
    means = jnp.linspace(1.1, 1.9, 12)[:, None]
    values = means + spread * jr.normal(jr.key(0), (12, 2304))
    runs = kernel_survey._standardise(values, jnp.ones(2304, bool))[0]
    assert np.abs(np.triu(runs @ runs.T / 2304, 1)).max() < 4 / np.sqrt(2304)


@pytest.mark.slow
def test_too_few_simulations_are_doubted_with_the_remedy():
    weighter = r2omc.KernelDensity(bandwidth=1.0, num_simulations=128)
    with pytest.warns(r2omc.InferenceWarning, match="kernel estimate .* is doubtful"):
        r2omc.R2OMC(shifted, UNIT_NORMAL, weighter=weighter)(np.linspace(-1, 1, 12))
