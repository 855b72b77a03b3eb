"""Models as people really write them, on the first pass and on the refinement."""

import diffrax
import distrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as numpyro
import pytest
from reference import UNIT_NORMAL, Grid, assert_follows, shifted, shifted_by_noise
from scipy import stats

import r2omc

BOTH_PATHS = pytest.mark.parametrize("count", [1, 2], ids=["first_pass", "refinement"])


def conjugate(count):
    """The posterior of a unit normal's mean after `count` observations of one."""
    return stats.norm(count / (count + 1), (count + 1) ** -0.5)


@BOTH_PATHS
def test_failed_runs_count_as_misses_and_nan_gradients_do_no_harm(count):
    def simulate(theta, key):
        fails, noise = jr.uniform(key) < 0.6, jr.normal(jr.fold_in(key, 1))
        harmless = jnp.where(theta > 99, jnp.sqrt(theta - 99), 0)
        value = jnp.where(theta < -1, jnp.inf, theta + harmless + noise)
        return jnp.where(fails & (theta > 0.5), jnp.nan, value)

    def log_density(t):
        return conjugate(count).logpdf(t) + count * np.log(
            np.where(t > 0.5, 0.4, t > -1)
        )

    assert_follows(
        r2omc.R2OMC(simulate, UNIT_NORMAL)(np.ones(count)), Grid(log_density, -1, 5)
    )


@BOTH_PATHS
def test_units_offsets_heavy_tails_and_very_wide_priors(count):
    def simulate(theta, noise, key):
        return jnp.array(
            [
                1e-12 * (theta["tiny"] / 1e-15 + noise[0]),
                1e4 + theta["wide"] + noise[1],
                1e8 * jnp.exp(4 * (theta["steep"] + noise[2])),
            ]
        )

    prior = {
        "tiny": distrax.Normal(0.0, 1e-15),
        "wide": distrax.Uniform(-1e6, 3e6),
        "steep": UNIT_NORMAL,
    }
    data = np.tile([1e-12, 1e4 + 1, 1e8 * np.exp(4)], (count, 1))
    posterior = r2omc.R2OMC(r2omc.NoiseSimulator(simulate, 3), prior)(data)
    assert_follows(posterior, conjugate(count), lambda t: t["tiny"] / 1e-15)
    assert_follows(posterior, stats.norm(1, count**-0.5), lambda t: t["wide"])
    assert_follows(posterior, conjugate(count), lambda t: t["steep"])


def far_from_zero(theta, noise, key):
    return 1e9 + theta + noise


@BOTH_PATHS
def test_double_precision(count):
    with jax.enable_x64():
        pipeline = r2omc.R2OMC(
            r2omc.NoiseSimulator(far_from_zero, ()), distrax.Normal(0.0, 1.0)
        )
        posterior = pipeline(np.full(count, 1e9 + 1))
        assert posterior.particles.dtype == np.float64
        assert_follows(posterior, conjugate(count))


def test_rounding_that_distorts_the_noise_is_doubted():
    with pytest.warns(r2omc.InferenceWarning, match="jax_enable_x64"):
        r2omc.R2OMC(r2omc.NoiseSimulator(lambda t, u, k: 2e6 + t + u, ()), UNIT_NORMAL)(
            2e6
        )


def test_constant_output_unused_parameter_and_shared_noise():
    def simulate(theta, key):
        drift, a, b, junk = jr.normal(key, (4,))
        return jnp.array([theta[0] + drift + 0.5 * a, drift + 0.5 * b, 7.0, junk])

    pipeline = r2omc.R2OMC(simulate, distrax.Normal(jnp.zeros(2), 1.0))
    posterior = pipeline([1.0, -1.0, 7.0, 3.0])
    variance = 0.25 + 0.25 / 1.25
    truth = stats.norm(
        (1 + 1 / 1.25) / (1 + variance), (variance / (1 + variance)) ** 0.5
    )
    assert posterior.mask.tolist() == [True, True, False, False]
    assert_follows(posterior, truth, lambda t: t[:, 0])
    assert_follows(posterior, stats.norm(), lambda t: t[:, 1])
    with pytest.raises(r2omc.InferenceError, match="cannot produce"):
        pipeline([1.0, -1.0, 8.0, 3.0]).mean()


def test_mask_keeps_steps_shared_scales_and_failures():
    def simulate(theta, key):
        u = jr.normal(key, (4,))
        fails = jnp.where(theta > 1, jnp.nan, u[2])
        return jnp.array(
            [
                1e-20 * theta + 1e-20 * jnp.exp(u[0]) * u[1],
                u[0],
                jnp.floor(theta),
                fails,
                u[3],
            ]
        )

    assert r2omc.R2OMC(simulate, UNIT_NORMAL).compute_mask().tolist() == [True] * 4 + [
        False
    ]


def test_priors_with_bounds_simplices_and_mixtures_keep_their_support():
    mixture = distrax.MixtureSameFamily(
        distrax.Categorical(probs=jnp.array([0.3, 0.7])),
        distrax.Uniform(jnp.array([-2.0, 1.0]), jnp.array([-1.0, 2.0])),
    )
    prior = {
        "gap": mixture,
        "half": numpyro.HalfNormal(1.0),
        "shares": distrax.Dirichlet(jnp.ones(3)),
    }

    def simulate(theta, noise, key):
        return jnp.array([theta["gap"], theta["half"], 5 * theta["shares"][0]]) + noise

    posterior = r2omc.R2OMC(r2omc.NoiseSimulator(simulate, 3), prior)([0.0, 0.0, 1.0])
    gap = Grid(
        lambda t: stats.norm.logpdf(t) + np.log(0.3 * (t < -1) + 0.7 * (t > 1)), -2, 2
    )
    first = Grid(lambda t: stats.norm.logpdf(1, 5 * t) + np.log(1 - t), 0, 1)
    assert_follows(posterior, gap, lambda t: t["gap"])
    assert_follows(posterior, stats.halfnorm(0, 0.5**0.5), lambda t: t["half"])
    assert_follows(posterior, first, lambda t: t["shares"][:, 0])
    assert np.isfinite(
        jax.vmap(r2omc.R2OMC(lambda t, k: t, prior).prior.log_prob)(posterior.particles)
    ).all()


@pytest.mark.parametrize(
    "simulator",
    [shifted, r2omc.NoiseSimulator(shifted_by_noise, 2)],
    ids=["key_only", "open"],
)
def test_missing_entries_and_observations(simulator):
    pipeline = r2omc.R2OMC(
        simulator, distrax.Normal(jnp.zeros(2), 1.0), allow_missing=True
    )
    posterior = pipeline([[1.0, np.nan], [np.nan, np.nan], [1.0, 1.0]])
    assert_follows(posterior, conjugate(2), lambda t: t[:, 0])
    assert_follows(posterior, conjugate(1), lambda t: t[:, 1])
    with pytest.raises(r2omc.InferenceError, match="missing"):
        pipeline(np.full((3, 2), np.nan)).mean()


def test_a_missing_entry_on_the_first_pass():
    pipeline = r2omc.R2OMC(
        lambda t, k: t + jr.normal(k, (2,)), UNIT_NORMAL, allow_missing=True
    )
    posterior = pipeline([np.nan, 1.0])
    assert posterior.diagnostics.path == "regions"
    assert_follows(posterior, conjugate(1))


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, slope: (slope,))


@BOTH_PATHS
def test_custom_vjp_scan_and_cond(count):
    def simulate(theta, noise, key):
        total = jax.lax.scan(lambda x, _: (x + theta / 4, None), 0 * theta, length=4)[0]
        return reverse_only(
            total + jax.lax.cond(theta > 0, lambda: noise, lambda: -noise)
        )

    pipeline = r2omc.R2OMC(r2omc.NoiseSimulator(simulate, ()), UNIT_NORMAL)
    assert_follows(pipeline(np.ones(count)), conjugate(count))


def test_a_diffrax_ode_that_sometimes_runs_out_of_steps():
    def simulate(theta, key):
        term = diffrax.ODETerm(lambda t, x, rate: rate * x**2)  # Blows up if rate > 1.
        control = diffrax.PIDController(rtol=1e-5, atol=1e-6)
        solution = diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            1,
            None,
            1.0,
            theta,
            stepsize_controller=control,
            max_steps=64,
        )
        return solution.ys[0] + 0.2 * jr.normal(key)

    posterior = r2omc.R2OMC(simulate, distrax.Uniform(0.0, 2.0), num_seeds=1024)(2.0)
    assert_follows(
        posterior, Grid(lambda t: stats.norm.logpdf(2, 1 / (1 - t), 0.2), 0, 0.9)
    )


def test_a_diffrax_sde():
    def simulate(theta, key):
        motion = diffrax.VirtualBrownianTree(0, 1, 0.1, (), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, drift: drift),
            diffrax.ControlTerm(lambda t, x, drift: 1.0, motion),
        )
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 0.25, 0.0, theta).ys[0]

    assert_follows(
        r2omc.R2OMC(simulate, UNIT_NORMAL, num_seeds=2048)(1.0), conjugate(1)
    )


def test_counts_inform_if_they_are_large_and_are_refused_if_small():
    def simulate(theta, key):
        return jr.poisson(key, theta)

    pipeline = r2omc.R2OMC(
        simulate, distrax.Uniform(0.1, 200.0), proposal=r2omc.TemperedProposal(256)
    )
    assert_follows(pipeline(100), stats.gamma(101), limit=0.12)
    with pytest.raises(r2omc.InferenceError, match="not differentiable"):
        pipeline(1).mean()
