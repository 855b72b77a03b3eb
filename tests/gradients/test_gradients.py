"""Derivatives where a plain estimator would be wrong: each is right, or is refused."""

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as numpyro
import pytest
from jax.scipy.stats import gamma, norm, poisson
from reference import KEY_ONLY, UNIT_NORMAL, shifted
from scipy import stats

import r2omc

ROOTS = {"weighter": r2omc.OwnRegion()}
GRID = jnp.linspace(-6, 6, 2401)
COUNTS = jnp.arange(60.0)


def results(posterior):
    return jnp.array([posterior.mean(), posterior.log_evidence])


def by_quadrature(log_likelihood):
    """The same results under a unit normal prior, from the log likelihood on the grid."""
    log = norm.logpdf(GRID) + log_likelihood
    return jnp.array([jax.nn.softmax(log) @ GRID, jax.nn.logsumexp(log)])


def assert_same_slopes(inferred, log_likelihood, at, atol=0.08):
    slopes = jax.jacrev(lambda x: results(inferred(x)))
    found = jax.jit(slopes, compiler_options=r2omc.compiler_options())(at)
    expected = jax.jacrev(lambda x: by_quadrature(log_likelihood(x)))(at)
    np.testing.assert_allclose(found, expected, atol=atol)


def assert_nan(reason, derivative, at):
    with pytest.warns(r2omc.InferenceWarning, match=reason):
        found = jax.block_until_ready(jax.jit(derivative)(at))
    assert np.isnan(found).all()


def assert_refused(reason, fn, at):
    with pytest.raises(r2omc.SettingError, match=reason):
        jax.eval_shape(jax.grad(fn), at)


def noisy_count(rate, key):
    return jr.poisson(jr.fold_in(key, 0), rate) + jr.normal(jr.fold_in(key, 1))


def of_noisy_count(y, rate):
    terms = poisson.logpmf(COUNTS, jnp.expand_dims(rate, -1)) + norm.logpdf(y - COUNTS)
    return jax.nn.logsumexp(terms, axis=-1)


@pytest.mark.slow
def test_hidden_counts_in_a_refinement(optimised):
    def inferred(gain):
        pipeline = r2omc.R2OMC(
            lambda t, k: noisy_count(gain * jnp.exp(t), k), UNIT_NORMAL
        )
        return pipeline(8.0)

    assert_same_slopes(
        inferred, lambda gain: of_noisy_count(8, gain * jnp.exp(GRID)), 2.0
    )


def counted_in_a_loop(rate, key):
    def step(total, key):
        return total + jr.poisson(key, rate / 2), None

    total = jax.lax.scan(step, 0, jr.split(jr.fold_in(key, 0)))[0]
    return total + jr.normal(jr.fold_in(key, 1))


def count_and_reading(rate, key):
    count = jr.poisson(jr.fold_in(key, 0), rate)
    return jnp.array([count, count + jr.normal(jr.fold_in(key, 1))])


@pytest.mark.parametrize(
    ("simulate", "y"),
    [(noisy_count, 8.0), (counted_in_a_loop, 8.0), (count_and_reading, [np.nan, 8.0])],
)
def test_hidden_counts_in_a_likelihood(simulate, y):
    pipeline = r2omc.R2OMC(simulate, r2omc.LogNormal(), allow_missing=np.ndim(y) > 0)
    log_likelihood, keys = pipeline.log_likelihood(y), jr.split(jr.key(0), 32)

    def estimate(rate):
        return jax.nn.logsumexp(jax.vmap(log_likelihood, (None, 0))(rate, keys))

    expected = jax.grad(lambda rate: of_noisy_count(8, rate))(4.0)
    assert jax.jit(jax.grad(estimate))(4.0) == pytest.approx(float(expected), abs=0.05)


def filtered(theta, key, scale=1.0):
    def step(state, key):
        state = theta * jnp.tanh(state) + scale * jr.normal(jr.fold_in(key, 0))
        return state, state + jr.normal(jr.fold_in(key, 1))

    return jax.lax.scan(step, 0.0, jr.split(key, 3))[1]


def test_a_filter_is_refused_even_if_gaps_might_leave_an_exact_first_pass():
    def log_evidence(scale):
        simulate = eqx.Partial(filtered, scale=scale)
        return r2omc.R2OMC(simulate, UNIT_NORMAL, allow_missing=True)(
            jnp.ones(3)
        ).log_evidence

    assert_refused("particle filter", log_evidence, 1.0)
    log_likelihood = r2omc.R2OMC(filtered, UNIT_NORMAL).log_likelihood(jnp.ones(3))
    assert_refused("resampling", lambda t: log_likelihood(t, jr.key(0)), 0.5)


@pytest.mark.parametrize(
    "noise",
    [
        lambda effect, key: (jnp.sinh(effect) > 0) + jr.normal(key),
        lambda effect, key: jnp.sinh(effect) + jr.uniform(key),
    ],
    ids=["threshold", "edge"],
)
def test_an_average_that_jumps_in_a_hidden_draw_is_refused(noise):
    def twice(theta, key):  # Both outputs read the one hidden draw.
        effect = theta + jr.normal(jr.fold_in(key, 0))
        return jnp.array([noise(effect, jr.fold_in(key, i)) for i in (1, 2)])

    log_likelihood = r2omc.R2OMC(twice, UNIT_NORMAL).log_likelihood([0.5, 0.7])
    assert_refused("miss the jump", lambda t: log_likelihood(t, jr.key(0)), 0.5)


def test_the_evidence_of_a_narrow_posterior_has_a_sharp_gradient():
    data = 1 + 0.01 * np.random.default_rng(0).normal(size=20)

    def log_evidence(gain):
        simulate = lambda t, key: gain * t + 0.01 * jr.normal(key)  # noqa: E731
        return r2omc.R2OMC(simulate, UNIT_NORMAL)(data).log_evidence

    # The mean of the data is normal, with a variance of gain², to five digits. The score
    # has a spread of 200, so without a control variate the error would be about 5.
    expected = data.mean() ** 2 / 2**3 - 1 / 2
    assert jax.jit(jax.grad(log_evidence))(2.0) == pytest.approx(expected, abs=0.08)


def test_the_first_pass_has_second_derivatives():
    def inferred(gain, centre):
        prior = distrax.Normal(centre, 1.0)
        pipeline = r2omc.R2OMC(lambda t, k: gain * t + jr.normal(k), prior, **ROOTS)
        return pipeline(1.5).log_evidence

    def exact(gain, centre):
        return norm.logpdf(1.5, gain * centre, jnp.hypot(gain, 1))

    def curvatures(fn):  # Each inner derivative has its own estimator.
        return [jax.jacfwd(jax.grad(fn, inner))(1.0, 0.0) for inner in (0, 1)]

    found = jax.jit(curvatures, static_argnums=0)(inferred)
    np.testing.assert_allclose(found, curvatures(exact), atol=0.08)


def bounded_below(inputs):
    prior = distrax.Uniform(inputs[1], 9.0)
    return r2omc.R2OMC(shifted, prior, num_seeds=20_000, **ROOTS)(inputs[0])


def test_roots_that_cross_the_priors_bound():
    hazard, variance = 2 * stats.norm.pdf(0), stats.halfnorm.var()
    expected = [[variance, 1 - variance], [hazard, 1 / 9 - hazard]]
    slopes = jax.jit(jax.jacrev(lambda x: results(bounded_below(x))))(jnp.zeros(2))
    np.testing.assert_allclose(slopes, expected, atol=0.08)


@pytest.mark.slow
def test_roots_that_cross_a_bound_have_no_second_derivative():
    curvature = jax.hessian(lambda y: bounded_below([y, 0.0]).log_evidence)
    assert_nan("second order", curvature, 0.0)


def test_a_bound_that_no_coordinate_follows_is_refused():
    def mean(low):
        prior = distrax.Uniform(low, 9.0)
        return r2omc.R2OMC(shifted, prior, unconstrained=False, **ROOTS)(1.0).mean()

    assert_refused("unconstrained", mean, 0.0)


@pytest.mark.parametrize(
    "choose",
    [jr.bernoulli, lambda key, p: jr.uniform(key) < p],
    ids=["draw", "by hand"],
)
def test_a_probability_that_only_makes_a_choice(choose):
    def inferred(p, **options):
        def simulate(theta, key):
            return (
                theta
                + 2 * choose(jr.fold_in(key, 0), p)
                + jr.normal(jr.fold_in(key, 1))
            )

        return r2omc.R2OMC(simulate, UNIT_NORMAL, **options)(1.5)

    def log_likelihood(p):
        return jnp.log(p * norm.pdf(1.5, GRID + 2) + (1 - p) * norm.pdf(1.5, GRID))

    assert_same_slopes(lambda p: inferred(p, **ROOTS), log_likelihood, 0.3)
    kernel = r2omc.KernelDensity()
    assert_refused(
        "test_gradients.py", lambda p: inferred(p, weighter=kernel).mean(), 0.3
    )


def folded(y, **options):
    return r2omc.R2OMC(lambda t, k: jnp.abs(t) + jr.normal(k), UNIT_NORMAL, **options)(
        y
    )


@pytest.mark.slow
def test_roots_that_vanish_at_a_fold():
    assert not folded(0.5).diagnostics.refined
    assert_same_slopes(folded, lambda y: norm.logpdf(y, jnp.abs(GRID)), 0.5)
    assert_nan("fold", jax.grad(lambda y: folded(y, **ROOTS).log_evidence), 0.5)


def test_an_inexact_first_pass_has_no_derivative():
    def simulate(theta, key):
        return shifted(theta * jnp.ones(2), key)

    pipeline = r2omc.R2OMC(simulate, UNIT_NORMAL, allow_missing=True, **ROOTS)
    assert_nan("not exact", jax.grad(lambda y: pipeline(y).mean()), jnp.ones(2))
    assert_nan("not exact", jax.grad(lambda y: pipeline(y).particles[0]), jnp.ones(2))


DELAYED = r2omc.R2OMC(lambda t, key: t + jr.exponential(key), UNIT_NORMAL)


@pytest.mark.slow
def test_an_edge_that_moves():
    # For one observation the evidence is exp(1/2 - y) Φ(y - 1), and roots follow the edge.
    slope = jax.jit(jax.grad(lambda y: DELAYED(y).log_evidence))(1.0)
    assert slope == pytest.approx(2 * stats.norm.pdf(0) - 1, abs=0.05)
    assert_nan("edge", jax.grad(lambda y: DELAYED(y).mean()), jnp.array([1.0, 1.5]))
    simulator = r2omc.NoiseSimulator(lambda t, u, key: t + norm.cdf(u), ())
    solved = r2omc.R2OMC(simulator, UNIT_NORMAL, weighter=r2omc.NoiseInversion())
    assert_nan("edge", jax.grad(lambda y: solved(y).mean()), jnp.array([1.0, 1.5]))


@pytest.mark.slow
def test_an_edge_and_a_step_that_stay_where_they_are():
    times, data = jnp.array([-0.5, 0.0, 0.5]), jnp.array([1.0, 5.0, 4.0])

    def scales(theta, gain):
        return gain * jnp.exp(theta / 2) * jnp.where(times < theta, 1.0, 2.0)

    def smooth(gain):
        simulate = lambda t, key: gain * jnp.exp(t) * jr.gamma(key, 2.0)  # noqa: E731
        return r2omc.R2OMC(simulate, UNIT_NORMAL)(data)

    def of_smooth(gain):
        return gamma.logpdf(data, 2, scale=gain * jnp.exp(GRID[:, None])).sum(1)

    def stepped(gain):
        simulate = lambda t, key: scales(t, gain) * jr.normal(key, (3,))  # noqa: E731
        return r2omc.R2OMC(simulate, UNIT_NORMAL)(data)

    assert_same_slopes(smooth, of_smooth, 1.5)
    assert_same_slopes(
        stepped,
        lambda gain: norm.logpdf(data, 0, scales(GRID[:, None], gain)).sum(1),
        1.5,
    )


def test_a_failed_data_set_spoils_only_a_gradient_that_uses_it():
    def losses(gain):
        pipeline = r2omc.R2OMC(
            lambda t, k: gain * t + jr.normal(k), UNIT_NORMAL, **ROOTS
        )
        batch = jax.vmap(pipeline)(jnp.array([2.0, jnp.nan]))
        masked = jnp.where(batch.ok, batch.log_evidence, 0)
        return jnp.array([masked.sum(), batch.log_evidence.sum()])

    np.testing.assert_allclose(
        jax.jit(jax.jacrev(losses))(1.0), [0.5, np.nan], atol=0.08
    )


@pytest.mark.slow
def test_an_update_has_a_gradient_in_the_earlier_data():
    def mean(y):
        return KEY_ONLY.update(KEY_ONLY(y[:2]), y[2:]).mean()

    slopes = jax.jit(jax.grad(mean))(jnp.array([1.0, 2.0, 0.5]))
    np.testing.assert_allclose(slopes, 0.25, atol=0.04)


def test_a_simulator_with_only_a_forward_mode():
    def inferred(gain):
        def simulate(theta, key):
            state = jax.lax.while_loop(
                lambda s: s[0] < 1, lambda s: (1, gain * s[1]), (0, theta)
            )
            return state[1] + jr.normal(key)

        return r2omc.R2OMC(simulate, UNIT_NORMAL)([1.0, 2.0]).log_evidence

    assert jax.jit(jax.jacfwd(inferred))(1.0) == pytest.approx(1 / 3, abs=0.06)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda p: p.sample(jr.key(0), 5).sum(),
        lambda p: p.quantile(0.3),
        lambda p: p.log_prob(0.0),
        lambda p: p.map(),
        lambda p: KEY_ONLY.predict(p, jr.key(0), 5).sum(),
        lambda p: p.expectation(lambda t: (t, t > 0))[1],
    ],
    ids=["sample", "quantile", "log_prob", "map", "predict", "indicator"],
)
def test_a_statistic_without_a_derivative_is_refused_only_if_that_is_used(statistic):
    pipeline = r2omc.R2OMC(shifted, UNIT_NORMAL, **ROOTS)
    assert_refused("derivative", lambda y: statistic(pipeline(y)), 1.0)

    def beside(y):
        return pipeline(y).mean(), statistic(pipeline(y))

    assert jax.eval_shape(jax.grad(beside, has_aux=True), 1.0)[0].shape == ()


def test_still_particles_give_a_probability_its_gradient():
    def chance(y):
        return KEY_ONLY(y).expectation(lambda t: t > 0)

    data = jnp.array([0.5, -0.2])
    expected = jax.grad(lambda y: norm.cdf(y.sum() / 3**0.5))(data)
    np.testing.assert_allclose(jax.jit(jax.grad(chance))(data), expected, atol=0.02)


def test_a_new_prior_has_a_gradient_unless_mass_crosses_its_bound():
    posterior = KEY_ONLY(1.0)
    slope = jax.grad(lambda c: posterior.with_prior(distrax.Normal(c, 1.0)).mean())(0.2)
    assert slope == pytest.approx(0.5, abs=0.05)
    slope = jax.grad(lambda low: posterior.with_prior(distrax.Uniform(low, 3.0)).mean())
    assert_nan("new prior", slope, 0.0)


def test_an_array_that_a_function_closed_over_is_a_leaf_with_a_gradient():
    gain = jnp.array(2.0)
    pipeline = r2omc.R2OMC(
        lambda t, k: jax.nn.relu(gain * t) + jr.normal(k), UNIT_NORMAL
    )
    slopes = eqx.filter_grad(lambda p: p.log_likelihood(5.0)(1.0))(pipeline)
    assert jax.tree.leaves(slopes.simulator) == [pytest.approx(3.0)]


def test_an_array_that_a_custom_rule_closed_over_is_refused():
    gain = jnp.array([2.0])
    scaled = jax.custom_jvp(lambda t: gain * t)
    scaled.defjvp(lambda at, step: (gain * at[0], gain * step[0]))
    pipeline = r2omc.R2OMC(lambda t, k: scaled(t) + jr.normal(k), UNIT_NORMAL)
    assert jax.grad(pipeline.log_likelihood([5.0]))(1.0) == pytest.approx(6.0)
    with pytest.raises(r2omc.SettingError, match="custom"):
        eqx.filter_grad(lambda p: p.log_likelihood([5.0])(1.0))(pipeline)


def test_the_arrays_of_a_distance_at_a_finite_tolerance_are_refused():
    def mean(scale):
        distance = r2omc.Mahalanobis(scale * jnp.eye(1))
        return r2omc.R2OMC.paper(shifted, UNIT_NORMAL, distance=distance)(1.0).mean()

    assert_refused("this distance", mean, 1.0)


@pytest.mark.slow
def test_the_gradient_in_priors_whose_supports_are_computed():
    def priors(scale):
        affine = distrax.ScalarAffine(0.0, scale)
        stretch = numpyro.transforms.AffineTransform(0.0, scale)
        return [
            r2omc.LogNormal(0.0, scale),
            r2omc.HalfNormal(scale),
            r2omc.TruncatedNormal(0.0, scale, low=0.0),
            distrax.Transformed(UNIT_NORMAL, affine),
            distrax.Gamma(3.0, 1 / scale),
            numpyro.LogNormal(0.0, scale),
            numpyro.TransformedDistribution(numpyro.Exponential(), stretch),
        ]

    def means(scale):
        """The data are all but useless, so these are the priors' own means."""
        simulate = lambda t, key: jnp.array(t) + 100 * jr.normal(key, (7,))  # noqa: E731
        return jnp.array(r2omc.R2OMC(simulate, priors(scale))(jnp.zeros((2, 7))).mean())

    half, log_normal = (2 / np.pi) ** 0.5, 0.3 * np.exp(0.3**2 / 2)
    expected = [log_normal, half, half, 0, 3, log_normal, 1]
    found = jax.jit(jax.jacrev(means))(0.3)
    np.testing.assert_allclose(found, expected, atol=0.25, rtol=0.15)


def test_a_value_that_a_component_closed_over_is_refused():
    def log_evidence(gain):
        class Closing(r2omc.AbstractLikelihoodWeighter):
            def log_likelihood(self, problem, regions, position, key):
                mean = gain * problem.model.constrain(position)
                return norm.logpdf(problem.observed, mean).sum()

        return r2omc.R2OMC(shifted, UNIT_NORMAL, weighter=Closing())(1.0).log_evidence

    assert_refused("closes over", log_evidence, 1.0)
