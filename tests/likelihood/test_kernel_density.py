"""`KernelDensity`: the likelihood from simulations at each position."""

import equinox as eqx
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
from r2omc import Doubt
from r2omc._backend.options import quick_jit
from r2omc._likelihood.kernel import selection
from r2omc._pipeline import algorithm

ROWS = 20


class Varied(eqx.Module):
    """θ + u twice over, with faults that are arrays, so that all tests share one program.

    It overflows below `low`, and fails three times in five above `high`. Three values in
    ten are `jump` higher. With `unit`, they are rounded to its multiples.
    """

    low: float = eqx.field(converter=np.float32, default=-99)
    high: float = eqx.field(converter=np.float32, default=99)
    scale: float = eqx.field(converter=np.float32, default=1)
    jump: float = eqx.field(converter=np.float32, default=0)
    unit: float = eqx.field(converter=np.float32, default=0)

    def __call__(self, theta, key):
        noise_key, key = jr.split(key)
        fate, flip = jr.uniform(key, (2,))
        values = (
            theta + self.scale * jr.normal(noise_key, (2,)) + self.jump * (flip < 0.3)
        )
        values = jnp.where(self.unit, jnp.round(values / self.unit) * self.unit, values)
        values = jnp.where(theta < self.low, jnp.inf, values)
        return jnp.where((fate < 0.6) & (theta > self.high), jnp.nan, values)


def _infer(simulator, data):
    parts = {"weighter": r2omc.KernelDensity(), "allow_missing": True}
    return r2omc.R2OMC(simulator, UNIT_NORMAL, **parts)(data)


@pytest.fixture(scope="module")
def infer():
    """The posterior, given any number of rows or of values for the first column."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("XLA_FLAGS")  # The runs take longer than the compiling.
        program = quick_jit(_infer, hot=True, plain_sums=True)

    def run(data, **faults):
        rows, data = np.full((ROWS, 2), np.nan), np.reshape(data, (len(data), -1))
        rows[: len(data), : data.shape[1]] = data
        return program(Varied(**faults), rows)

    return run


def test_repeated_observations_in_any_order(infer):
    facts = assert_refines_normal_data(infer, np.array([0.3, 1.9, 1.0]))
    assert (facts.likelihood, bool(facts.exact)) == ("kernel density", False)
    assert facts.inversions == 0 and not facts.warnings


def test_failed_runs_count_as_misses(infer):
    def log_density(t):
        return conjugate(3).logpdf(t) + 3 * np.log(np.where(t > 0.5, 0.4, 1))

    assert_follows(infer(np.ones(3), low=-1, high=0.5), Grid(log_density, -1, 5))


def test_impossible_and_barely_possible_observations(infer):
    with pytest.raises(r2omc.InferenceError, match="cannot produce the observed"):
        infer([0.0, 80.0, 0.0]).mean()
    posterior = infer([0.0, 9.0, 0.0])
    assert posterior.ok and "misspecified" in " ".join(posterior.diagnostics.warnings)


def test_missing_entries_and_observations(infer):
    posterior = infer([[1.0, np.nan], [np.nan, np.nan], [1.0, 1.0]])
    assert_follows(posterior, conjugate(3))


def test_skewed_noise_gets_a_narrow_kernel(infer):
    faults = {"scale": 0.5, "jump": 3}
    simulate = jax.jit(jax.vmap(Varied(**faults).__call__, (None, 0)))
    data = np.asarray(simulate(0.5, jr.split(jr.key(2), ROWS)))[:, 0]
    posterior = infer(data, **faults)
    truth = under_unit_normal(
        lambda t: np.log(
            0.7 * stats.norm.pdf(data, t, 0.5) + 0.3 * stats.norm.pdf(data, t + 3, 0.5)
        )
    )
    assert posterior.diagnostics.bandwidth < 0.5
    assert_follows(posterior, truth, limit=0.1)


def test_counts_inform_if_they_are_large_and_are_refused_if_small(infer):
    assert_follows(infer([1.0], unit=0.1), conjugate(1))
    with pytest.raises(r2omc.InferenceError, match="not differentiable"):
        infer([1.0], unit=1).mean()


@pytest.mark.parametrize("spread", [0.0, 1e-7, 1e-6, 1e-2])
def test_rounding_does_not_make_independent_outputs_look_correlated(spread):
    means = np.linspace(1.1, 1.9, 12)[:, None]
    values = means + spread * np.random.default_rng(0).normal(size=(12, 2304))
    runs = np.array(jax.jit(selection._standardise)(values, np.ones(2304, bool))[0])
    assert np.abs(np.triu(runs @ runs.T / 2304, 1)).max() < 4 / np.sqrt(2304)


def test_too_few_simulations_are_doubted():
    weighter = r2omc.KernelDensity(bandwidth=1.0, num_simulations=128)
    pipeline, key = r2omc.R2OMC(shifted, UNIT_NORMAL, weighter=weighter), jr.key(0)

    @jax.jit
    def doubts(observed):
        running = pipeline._running()[0]
        model = algorithm.prepare(running, pipeline.key)
        problem = algorithm.pose(running, model, observed, pipeline.key)
        ready, positions = weighter.likelihood(problem, key), jnp.zeros((16, 1))
        return ready.review(problem, positions, jnp.int32(2), key)[2].doubts

    assert Doubt(int(doubts(np.linspace(-1, 1, 12)[:, None]))) == Doubt.KERNEL_ESTIMATE
