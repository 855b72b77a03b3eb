"""Derived densities where a careless rule goes wrong: each against its known value."""

import distrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as numpyro
import pytest
from compositions import PRIOR, THETAS, fresh_keys
from scipy import linalg, stats
from scipy.special import expit, log_expit, log_ndtr
from scipy.stats import norm

import r2omc

A, B = np.asarray(THETAS[0], float)


def derive(model, output, **options):
    """For `model(a, b, k)`, in which `k()` gives a fresh key."""
    pipeline = r2omc.R2OMC(lambda t, key: model(*t, fresh_keys(key)), PRIOR, **options)
    return pipeline.log_likelihood(output)


def assert_log_density(model, output, expected, **options):
    log_likelihood = derive(model, output, **options)
    value, slope = jax.jit(jax.value_and_grad(lambda t: log_likelihood(t)))(THETAS[0])
    assert value == pytest.approx(expected, abs=3e-3, rel=1e-5)
    assert np.isfinite(slope).all()


def table(**rows):
    return pytest.mark.parametrize("row", rows.values(), ids=list(rows))


def x(a, b, k, shape=()):
    return a + b * jr.normal(k(), shape)


def coin(chance, k):
    return jr.bernoulli(k(), chance)


def never_or_later(a, b, k):
    return jnp.minimum(jnp.where(coin(a, k), jnp.inf, b * jr.exponential(k())), 1.5)


def blended(a, b, k):
    heads = coin(a, k)
    return heads * x(a, b, k) + (1 - heads) * 2.0


def total_claims(a, b, k):
    return jr.gamma(k(), 1.5 * jr.binomial(k(), 3, a)) * b


@table(
    cured=(never_or_later, 1.5, A + (1 - A) * np.exp(-1.5 / B)),
    not_cured=(never_or_later, 0.4, (1 - A) * stats.expon.pdf(0.4, scale=B)),
    hurdle=(
        lambda a, b, k: coin(a, k) * jnp.maximum(x(a, b, k), 0),
        0.0,
        1 - A * norm.sf(0, A, B),
    ),
    over_the_hurdle=(
        lambda a, b, k: coin(a, k) * jnp.maximum(x(a, b, k), 0),
        0.7,
        A * norm.pdf(0.7, A, B),
    ),
    zero_times_positive=(
        lambda a, b, k: coin(a, k) * (2 + x(a, b, k) ** 2),
        0.0,
        1 - A,
    ),
    constant_in_a_mixture=(blended, 2.0, 1 - A),
    indicator_in_a_mixture=(
        lambda a, b, k: jnp.where(coin(a, k), x(a, b, k) > 1, x(a, b, k)),
        0.4,
        (1 - A) * norm.pdf(0.4, A, B),
    ),
    no_claims=(total_claims, 0.0, (1 - A) ** 3),
    kelvin=(
        lambda a, b, k: 273.15 + jnp.minimum(x(a, b, k), 0.7),
        273.85,
        norm.sf(0.7, A, B),
    ),
    limit_at_a_tie=(
        lambda a, b, k: jnp.round(jnp.minimum(x(a, b, k), 0.5)),
        0.0,
        norm.sf(-0.5, A, B),
    ),
    count_on_a_threshold=(
        lambda a, b, k: 0.1 * jr.poisson(k(), 3 * b) > 0.2,
        True,
        stats.poisson.sf(2, 3 * B),
    ),
    far_below_one_step=(
        lambda a, b, k: (
            jr.poisson(k(), b)
            * jnp.array([2.0, 1e4, jnp.inf])[jr.randint(k(), (), 0, 3)]
        ),
        2.0,
        stats.poisson.pmf(1, B) / 3,
    ),
    share_to_five_places=(
        lambda a, b, k: jr.binomial(k(), 41, a) / 41,
        0.36585,
        stats.binom.pmf(15, 41, A),
    ),
    false_times_nan=(
        lambda a, b, k: jr.bernoulli(k(), a) * jnp.log(jr.normal(k())),
        0.0,
        1 - A,
    ),
    false_times_infinity=(
        lambda a, b, k: jr.bernoulli(k(), a) * jnp.log(jr.poisson(k(), b)),
        0.0,
        1 - A + A * stats.poisson.pmf(1, B),
    ),
    zero_over_zero=(
        lambda a, b, k: jr.bernoulli(k(), a) / jr.binomial(k(), 2, b / 2),
        0.0,
        (1 - A) * stats.binom.sf(0, 2, B / 2),
    ),
    capped_count=(
        lambda a, b, k: jnp.floor(jnp.minimum(jr.poisson(k(), b), 1.5)),
        1.0,
        1 - np.exp(-B),
    ),
)
def test_point_masses(row):
    model, output, probability = row
    assert_log_density(model, output, np.log(probability))


@table(
    alone=lambda a, b, k: (a > 0.5) * x(a, b, k),
    rounded=lambda a, b, k: jnp.round(a) * x(a, b, k),
    switched=lambda a, b, k: jnp.where(a > 0.5, b, 0) * x(a, b, k),
    normal_sum=lambda a, b, k: (a > 0.5) * (x(a, b, k) - x(a, b, k)),
    switched_sum=lambda a, b, k: jnp.where(a > 0.5, x(a, b, k) - x(a, b, k) + 1, 1) - 1,
    limited=lambda a, b, k: jax.nn.relu(a - 0.5) * x(a, b, k),
    scaled=lambda a, b, k: (a > 0.5) * x(a, b, k) * x(a, b, k),
)
def test_a_point_mass_outranks_the_density_of_another_theta(row):
    logs = jax.vmap(derive(row, 0.0), (0, None))(THETAS, jr.key(0))
    np.testing.assert_allclose(logs, [0, -np.inf], atol=1e-5)


@table(
    nan_compares_false=(
        lambda a, b, k: jnp.log(x(a, b, k)) < 0,
        False,
        norm.cdf(0, A, B) + norm.sf(1, A, B),
    ),
    nan_converts_to_zero=(
        lambda a, b, k: jnp.sqrt(x(a, b, k)).astype(int),
        0,
        norm.cdf(1, A, B),
    ),
    unsigned_saturates=(
        lambda a, b, k: x(a, b, k).astype(jnp.uint32),
        0,
        norm.cdf(1, A, B),
    ),
    bytes_wrap=(
        lambda a, b, k: jnp.uint8(3) - 4 * coin(a, k).astype(jnp.uint8),
        255,
        A,
    ),
    negative_rate=(lambda a, b, k: jnp.maximum(jr.poisson(k(), a - b), 0), 0, 1.0),
    odd_power=(lambda a, b, k: x(a, b, k) ** -3 < 0, True, norm.cdf(0, A, B)),
    negative_base=(
        lambda a, b, k: ((z := x(a, b, k)), z ** coin(a, k)),
        (-0.5, 1.0),
        norm.pdf(-0.5, A, B) * (1 - A),
    ),
    index_past_the_end=(
        lambda a, b, k: jnp.take(x(a, b, k, (2,)), jr.randint(k(), (), 0, 4)),
        1.0,
        norm.pdf(1, A, B) / 2,
    ),
)
def test_nan_and_integers_behave_as_in_jax(row):
    model, output, probability = row
    assert_log_density(model, output, np.log(probability))


@table(
    base=lambda a, b, k: coin(a, k) ** jr.exponential(k()),
    exponent=lambda a, b, k: jr.exponential(k()) ** coin(a, k),
)
def test_a_power_that_a_zero_makes_constant_is_declined(row):
    with pytest.raises(r2omc.ModelError, match="cannot be read"):
        derive(row, 1.0)


@table(
    base=lambda a, b, k: jnp.abs(a - 0.35) ** x(a, b, k),
    exponent=lambda a, b, k: jnp.exp(x(a, b, k)) ** (a - 0.35),
)
def test_a_power_that_turns_out_constant_gives_no_number(row):
    assert np.isnan(jax.jit(lambda y: derive(row, y)(THETAS[0]))(1.0))


def parabola(a, b, k):
    value = x(a, b, k)
    return value * (value - 1)


@table(
    close_roots=(parabola, -0.2491, norm.pdf([0.47, 0.53], A, B).sum() / 0.06),
    many_turns=(
        lambda a, b, k: (300 * x(a, b, k)) % 7,
        2.0,
        1 / 7,
    ),
)
def test_every_root_counts(row):
    model, output, density = row
    assert_log_density(model, output, np.log(density))


def wavy(a, b, k):
    value = x(a, b, k)
    return value + 4 * jnp.sin(3 * value)


@table(roots=wavy, turns=lambda a, b, k: (500 * b * jr.exponential(k())) % 7)
def test_a_sum_that_is_cut_short_gives_no_number(row):
    with pytest.raises(r2omc.ModelError, match="leaves out terms"):
        derive(row, 0.3)
    assert np.isnan(jax.jit(lambda y: derive(row, y)(THETAS[0]))(0.3))


def log_normal(output, mean, covariance):
    root = linalg.cholesky(covariance, lower=True)
    return (
        norm.logpdf(linalg.solve(root, output - mean)).sum()
        - np.log(root.diagonal()).sum()
    )


READINGS = 3 + np.array([0.02, -0.01, 0.03, -0.04, 0.01])
SERIES = np.random.default_rng(0).normal(size=300) * 2


def moving_average(a, b, k):
    shocks = b * jr.normal(k(), (301,))
    return shocks[1:] + 4 * a * shocks[:-1]


def precise_walk(a, b, k):
    def step(level, noise):
        return level + 200 * noise[0], level + 200 * noise[0] + b * noise[1] / 50

    return jax.lax.scan(step, 0.0, jr.normal(k(), (5, 2)))[1]


def shares(a, b, k):
    values = x(a, b, k, (2,))
    return values - values.mean()


BAND = np.eye(300, 301, 1) + 4 * A * np.eye(300, 301)
STEPS = np.minimum.outer(*[np.arange(1, 6)] * 2)


@table(
    wide_effect=(
        lambda a, b, k: 300 * jr.normal(k()) + b * jr.normal(k(), (5,)) / 30,
        READINGS,
        log_normal(READINGS, 0, 300**2 + np.eye(5) * (B / 30) ** 2),
    ),
    wide_steps=(
        precise_walk,
        READINGS,
        log_normal(READINGS, 0, 200**2 * STEPS + np.eye(5) * (B / 50) ** 2),
    ),
    weight_above_one=(
        moving_average,
        SERIES,
        log_normal(SERIES, 0, B**2 * BAND @ BAND.T),
    ),
    singular=(shares, [0.4, -0.4], norm.logpdf(0.4, 0, B / 2**0.5)),
)
def test_joint_normals(row):
    assert_log_density(*row)


def test_values_off_a_singular_normal_are_impossible():
    assert derive(shares, [0.4, -0.3])(THETAS[0]) == -np.inf


def hidden_then_measured(a, b, k):
    values = x(a, b, k, (2,))
    return np.array([0.0, 1.0]) * values, values + jr.normal(k(), (2,))


def test_a_value_times_zero_is_not_observed():
    expected = norm.logpdf([1, 0.3, 0.9], [A, A, 1], [B, np.hypot(B, 1), 1])
    output = np.array([0.0, 1.0]), np.array([0.3, 0.9])
    assert_log_density(hidden_then_measured, output, expected.sum())


def test_a_value_that_theta_may_zero_is_not_taken_as_observed():
    def model(a, b, k):
        value = x(a, b, k)
        return (a - 0.35) * value, value + jr.normal(k())

    assert np.isnan(jax.jit(lambda y: derive(model, y)(THETAS[0]))((0.0, 1.0)))


def test_a_missing_value_leaves_the_gradient_finite():
    expected = stats.lognorm.logpdf(2, B, scale=np.exp(A))
    model = lambda a, b, k: jnp.exp(x(a, b, k, (2,)))  # noqa: E731
    assert_log_density(model, [np.nan, 2.0], expected, allow_missing=True)


def test_a_branch_that_is_not_taken_leaves_the_gradient_finite():
    def model(a, b, k):
        noise = b * jr.normal(k())
        return jax.lax.cond(
            a < 0.4, lambda: a + noise, lambda: jnp.log(a - 0.4) + noise
        )

    assert_log_density(model, 1.0, norm.logpdf(1, A, B))


def test_the_gradient_of_drawn_counts():
    def model(a, b, k):
        return jr.binomial(k(), jr.poisson(k(), 5 * b), a)

    # The result is Poisson, with a rate of 5ab.
    slope = jax.jit(jax.vmap(jax.grad(derive(model, 4)), (None, 0)))
    found = slope(THETAS[0], jr.split(jr.key(0), 64)).mean(axis=0)
    np.testing.assert_allclose(found, [4 / A - 5 * B, 4 / B - 5 * A], rtol=0.08)


@table(
    switch=(lambda z, on, k: jnp.where(on, 2.0, z), np.log(1 - A)),
    factor=(lambda z, on, k: z + on * jr.normal(k()), np.log(1 - A)),
    power=(lambda z, on, k: z**on, np.log(A)),
)
def test_a_copy_of_a_sum_that_cancels_may_be_rounded_differently(row):
    def model(a, b, k):
        z = x(a, b, k)
        return jnp.array([z, row[0](z, coin(a, k), k)])

    expected = norm.logpdf(1e-3, A, B) + row[1]
    found = [derive(model, [1e-3, 1e-3 + gap])(THETAS[0]) for gap in (2e-8, 1e-5)]
    assert found[0] == pytest.approx(expected, abs=1e-3)
    assert found[1] < expected - 1  # Another value is no copy.


def test_a_power_that_may_have_overflowed_is_not_called_impossible():
    def model(a, b, k):
        return jr.poisson(k(), 60_000 * b) ** 2

    def score(y):
        return r2omc.R2OMC(
            lambda t, key: model(*t, fresh_keys(key)), PRIOR
        ).log_likelihood(y)(THETAS[0])

    found = jax.jit(jax.vmap(score))(jnp.array([46_000.0**2, 48_000.0**2 - 2**32, 3]))
    expected = stats.poisson.logpmf(46_000, 60_000 * B), np.nan, -np.inf
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_long_python_loop():
    def model(a, b, k):
        value = b * jr.normal(k())
        for _ in range(600):
            value += a / 600
        return value

    assert derive(model, 1.0)(THETAS[0]) == pytest.approx(
        norm.logpdf(1, A, B), abs=1e-3
    )


@table(
    logit=(lambda a, b, k: coin(jax.nn.sigmoid(40 + a), k), False, log_expit(-40 - A)),
    by_hand=(lambda a, b, k: coin(1 / (1 + jnp.exp(-40 - a)), k), False, -40 - A),
    probit=(
        lambda a, b, k: coin(jax.scipy.stats.norm.cdf(9 + a), k),
        False,
        log_ndtr(-9 - A),
    ),
    cloglog=(lambda a, b, k: coin(1 - jnp.exp(-jnp.exp(a - 40)), k), True, A - 40),
    binomial=(
        lambda a, b, k: jr.binomial(k(), 5, jax.nn.sigmoid(30 + a)),
        3,
        np.log(10 * expit(30 + A) ** 3) + 2 * log_expit(-30 - A),
    ),
    rate=(
        lambda a, b, k: jr.poisson(k(), b * jnp.exp(a - 120)),
        1,
        np.log(B) + A - 120,
    ),
    distrax=(lambda a, b, k: distrax.Bernoulli(40 + a).sample(seed=k()), 0, -40 - A),
    numpyro=(lambda a, b, k: numpyro.Bernoulli(logits=40 + a).sample(k()), 0, -40 - A),
)
def test_a_saturated_link_keeps_its_tail(row):
    assert_log_density(*row)
