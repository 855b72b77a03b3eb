"""The learned likelihood, on simulators whose own cannot be read."""

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from reference import Grid, assert_follows
from scipy import stats

import r2omc
from r2omc._likelihood import critic
from r2omc._status import Doubt

BOUND, PRIOR = 50_000, distrax.Uniform(-4.0, 4.0)


def survivor(theta, key):
    """The greatest of three normals about |θ|, and a count. It may fail if θ < 0."""
    normal_key, count_key, failure_key = jr.split(key, 3)
    greatest = (jnp.abs(theta) + 0.5 * jr.normal(normal_key, (3,))).max()
    count = (jr.uniform(count_key, (4,)) < jnp.abs(theta) / 4).sum()
    fails = (theta < 0) & jr.bernoulli(failure_key, 0.2)
    return jnp.where(fails, jnp.nan, jnp.stack([greatest, count]))


def log_likelihood(theta, rows):
    total, law = 0, stats.norm(np.abs(theta), 0.5)
    for greatest, count in rows:
        if not np.isnan(greatest):
            total += law.logpdf(greatest) + 2 * law.logcdf(greatest)
        if not np.isnan(count):
            total += stats.binom.logpmf(count, 4, np.abs(theta) / 4)
        total += (
            np.log(np.where(theta < 0, 0.8, 1)) * ~np.isnan([greatest, count]).all()
        )
    return total


# Every run shares this pipeline and this shape of data, and so one compiled program.
PIPELINE = r2omc.R2OMC(survivor, PRIOR, allow_missing=True, max_simulations=BOUND)
DATA = np.array([[2.3, 2], [2.9, np.nan], [np.nan, 1], [2.1, 3], [np.nan, np.nan]])


def test_two_modes_with_counts_failures_and_gaps():
    posterior = PIPELINE(DATA)
    assert_follows(
        posterior, Grid(lambda t: log_likelihood(t, DATA), -4, 4), limit=0.07
    )
    facts = posterior.diagnostics
    assert facts.likelihood == "learned density" and not facts.exact
    assert facts.simulator_evaluations <= BOUND
    assert np.isnan(posterior.log_evidence)


@pytest.mark.slow
def test_data_unlike_any_simulation_are_doubted():
    clashing = DATA.copy()
    clashing[:2, 0] = -0.5, 5.5
    with pytest.warns(r2omc.InferenceWarning):
        posterior = PIPELINE(clashing)
    assert Doubt.MISSPECIFIED in Doubt(int(posterior.diagnostics.doubts))


def test_a_bound_that_is_too_small_is_refused():
    pipeline = r2omc.R2OMC(survivor, PRIOR, max_simulations=10_000)
    with pytest.raises(r2omc.SettingError, match="max_simulations=10,000 is too few"):
        eqx.filter_eval_shape(pipeline, jnp.ones((3, 2)))


def test_a_trace_gives_notice_holds_no_callback_and_refuses_derivatives(capsys):
    pipeline = r2omc.R2OMC(survivor, PRIOR, weighter=r2omc.LearnedDensity())
    program = jax.make_jaxpr(lambda data: pipeline(data).mean())(jnp.ones((3, 2)))
    assert "will take about" in capsys.readouterr().err
    assert "callback" not in str(program)
    with pytest.raises(r2omc.SettingError, match="not smooth"):
        jax.eval_shape(jax.grad(lambda data: pipeline(data).mean()), jnp.ones((3, 2)))


def test_the_gradient_by_hand_is_the_cross_entropy_s():
    def loss(networks, outputs, positions):
        statistics = networks.statistics(outputs)[:, None]
        scores = critic.total_scores(statistics, networks.parameters(positions))
        return -jnp.trace(jax.nn.log_softmax(scores, axis=1))

    @jax.jit
    def both(*batch):
        networks = critic.Critic.new(batch, jr.key(0))
        return jax.grad(loss)(networks, *batch), critic._gradient(networks, *batch)

    automatic, by_hand = both(*np.random.default_rng(0).normal(size=(2, 16, 3)))
    for a, b in zip(jax.tree.leaves(automatic), jax.tree.leaves(by_hand), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3)
