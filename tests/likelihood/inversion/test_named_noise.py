"""`NoiseInversion`: the likelihood by solving for the noise."""

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.special import ndtr
from reference import (
    Grid,
    assert_follows,
    assert_refines_normal_data,
    open_noise,
    under_unit_normal,
)
from scipy import stats

import r2omc
from r2omc._pipeline import algorithm
from r2omc._status import FAILURES, Doubt

DATA = np.array([0.3, 1.9, 1.0])
TWICE = np.tile(DATA, 2)


def inverted(*model, **options):
    return open_noise(*model, weighter=r2omc.NoiseInversion(), **options)


NOISES = {
    "normal": lambda u: u,
    "cauchy": lambda u: jnp.tan(jnp.pi * (ndtr(u) - 0.5)),
    "bounded": lambda u: 2 * ndtr(u),
    "squared": lambda u: u**2,
    "rounded": jnp.round,
}


def with_noise(kind):
    """θ plus one kind of noise. An array picks it, so all kinds share their code."""
    weights = np.array([name == kind for name in NOISES], np.float32)

    def simulate(theta, noise, key):
        pairs = zip(jnp.asarray(weights), NOISES.values(), strict=True)
        return theta + sum(weight * fn(noise) for weight, fn in pairs)

    return inverted(simulate, ())


def test_repeated_observations_in_any_order():
    facts = assert_refines_normal_data(with_noise("normal"), TWICE)
    assert (facts.likelihood, bool(facts.exact)) == ("noise inversion", True)
    assert facts.inversions_converged == facts.inversions > 0


def test_heavy_tailed_nonlinear_noise():
    data = np.array([0.2, 1.1, -40.0, 0.7, 300.0, 0.9])
    truth = under_unit_normal(lambda t: stats.cauchy.logpdf(data, t))
    assert_follows(with_noise("cauchy")(data), truth)


def test_bounded_noise():
    posterior = with_noise("bounded")(TWICE)
    assert_follows(posterior, stats.truncnorm(-0.1, 0.3))
    assert posterior.diagnostics.inversions_converged < posterior.diagnostics.inversions


def test_an_outlier_is_doubted():
    with pytest.warns(r2omc.InferenceWarning, match="misspecified"):
        assert with_noise("normal")([0.0, 9.0, 0.0, 0.0, 0.0, 0.0]).ok


@pytest.mark.parametrize(
    ("kind", "message"), [("squared", "one root"), ("rounded", "differentiable")]
)
@pytest.mark.slow
def test_noise_that_cannot_be_inverted(kind, message):
    with pytest.raises(r2omc.InferenceError, match=message):
        with_noise(kind)(np.linspace(2, 7, 6)).mean()


def recursion(drift, start, widening, prior):
    """A series that drifts by θ sin x or by Ricker's map, as the weights `drift` say."""
    settings = np.array([*drift, start, widening], np.float32)

    def simulate(theta, noise, key):
        wave, ricker, start, widening = jnp.asarray(settings)

        def step(x, u):
            mean = wave * theta * jnp.sin(x) + ricker * (x + theta - jnp.exp(x))
            return (mean + (0.3 + widening * jnp.tanh(x) ** 2) * u,) * 2

        return jax.lax.scan(step, start, noise)[1]

    def run(theta):
        data = np.asarray(simulate(theta, jr.normal(jr.key(0), (24,)), None))
        pipeline = inverted(simulate, 24, prior, proposal=r2omc.TemperedProposal(1024))
        return pipeline(data), data, np.append(start, data[:-1])

    return run


@pytest.mark.slow
def test_noise_that_passes_through_a_recursion():
    posterior, data, before = recursion((1, 0), 0.5, 0.2, distrax.Uniform(-2.0, 2.0))(
        1.2
    )
    mean, sd = np.sin(before), 0.3 + 0.2 * np.tanh(before) ** 2
    truth = Grid(lambda t: stats.norm.logpdf(data, t[:, None] * mean, sd).sum(1), -2, 2)
    assert_follows(posterior, truth)
    assert posterior.log_evidence == pytest.approx(
        truth.log_total - np.log(4), abs=0.15
    )


def test_noise_that_passes_through_a_chaotic_recursion():
    posterior, data, before = recursion((0, 1), 0, 0, distrax.Uniform(2.0, 4.0))(3.5)
    growth = np.mean(data - before + np.exp(before))
    assert_follows(posterior, stats.norm(growth, 0.3 / 24**0.5))


@pytest.mark.slow
def test_surplus_noise_discrete_choices_failures_and_a_distractor():
    def simulate(theta, noise, key):
        wide, fails = jr.bernoulli(key, jnp.array([0.3, 0.5]))
        value = theta + jnp.where(wide, 2.0, 0.5) * (0.6 * noise[0] + 0.8 * noise[1])
        return jnp.array([jnp.where(fails & (theta > 1), jnp.nan, value), noise[2]])

    def log_likelihood(t):
        density = 0.3 * stats.norm.pdf(DATA, t, 2) + 0.7 * stats.norm.pdf(DATA, t, 0.5)
        return np.log(density) - np.log(2) * (t > 1)

    posterior = inverted(simulate, 3)(np.stack([DATA, [5.0, -5.0, 0.0]], axis=1))
    truth = under_unit_normal(log_likelihood)
    assert posterior.mask.tolist() == [True, False]
    assert posterior.diagnostics.exact
    assert_follows(posterior, truth)
    assert posterior.log_evidence == pytest.approx(truth.log_total, abs=0.15)


def test_hundreds_of_outputs_with_noise_of_their_own_in_any_order():
    def simulate(theta, noise, key):
        return theta + 3 * (noise[0, ::-1] + noise[1])

    data = np.random.default_rng(1).normal(1, 18**0.5, 300)
    truth = under_unit_normal(lambda t: stats.norm.logpdf(data, t, 18**0.5))
    assert_follows(inverted(simulate, (2, 300))(data), truth)


def test_the_deterministic_part_is_outside_the_newton_loop():
    def simulate(theta, noise, key):
        return jax.lax.lgamma(theta**2 + 1) + jnp.sinh(noise)

    def depths(jaxpr, name, depth=0):
        for equation in jaxpr.eqns:
            if equation.primitive.name == name:
                yield depth
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from depths(
                    inner, name, depth + (equation.primitive.name == "while")
                )

    jaxpr = jax.make_jaxpr(inverted(simulate, ()))(DATA).jaxpr
    assert max(depths(jaxpr, "lgamma")) < max(depths(jaxpr, "sinh"))


@eqx.filter_jit
def last_review(pipeline, data):
    """The weighter's verdict on θ = 0, after three rounds of tuning."""
    key, key_data = jr.key(0), pipeline.key
    problem = algorithm.pose(
        pipeline, algorithm.prepare(pipeline, key_data), data, key_data
    )

    def review(weighter, round):
        return weighter.review(problem, jnp.zeros((8, 1)), round, key)[::2]

    weighter = pipeline.weighter.likelihood(problem, key)
    reports = jax.lax.scan(review, weighter, jnp.arange(3))[1]
    return jax.tree.map(lambda x: x[-1], reports)


def test_an_output_without_a_noise_term_is_refused():
    pipeline = inverted(lambda t, u, key: t + jnp.array([u, jr.normal(key)]), ())
    report = last_review(pipeline, jnp.ones((2, 2)))
    assert "more informative outputs" in FAILURES[int(report.failure)]


@pytest.mark.parametrize(("max_draws", "draws"), [(None, 40), (100, 100)])
def test_costly_draws_of_a_latent_path_are_bounded_and_reported(max_draws, draws):
    def returns(theta, noise, key):
        return jnp.exp(theta + noise[0] + jnp.roll(noise[0], 1)) * noise[1]

    weighter = r2omc.NoiseInversion(max_draws=max_draws)
    data = returns(0.0, np.random.default_rng(0).normal(size=(2, 20)), None)
    report = last_review(open_noise(returns, (2, 20), weighter=weighter), data[None])
    assert report.simulations == draws
    assert report.doubts & Doubt.NOISY_LIKELIHOOD
    assert not report.exact
