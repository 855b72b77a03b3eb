"""Plain simulators that mix their draws, whose noise is taken from the trace.

Each ends in `bent`, so the density of y = bent(x) is that of x over a known determinant.
"""

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.stats import norm
from reference import UNIT_NORMAL, Grid, assert_follows, bent, under_unit_normal
from scipy import stats

import r2omc
from r2omc._likelihood.inversion.likelihood import InversionLikelihood
from r2omc._pipeline import algorithm

CODES = np.array([[0.9, 0.2, 1.4], [0.1, 1.2, 0.6]], np.float32)
DECODED = np.column_stack([jax.vmap(bent)(CODES), [3.0, -3.0]])
POSITIONS = jnp.linspace(0.1, 1.2, 64)[:, None]


def log_det(fn, x):
    return jnp.linalg.slogdet(jax.jacfwd(fn)(x))[1]


def solved(simulate, data, **options):
    """The likelihood with its shortcuts, and θ at each of `POSITIONS`."""
    pipeline = r2omc.R2OMC(simulate, UNIT_NORMAL, **options)
    model = algorithm.prepare(pipeline, pipeline.key)
    problem = algorithm.pose(pipeline, model, jnp.asarray(data), pipeline.key)
    problem = problem.narrowed(int(problem.mask.sum()))
    build = eqx.filter_jit(InversionLikelihood.of)
    value = build(problem, 40, None, jr.key(0)).with_shortcuts(POSITIONS, jr.key(1))
    return value, POSITIONS[:, 0] * np.asarray(model.scale)


@eqx.filter_jit
def estimates(value):
    return jax.vmap(value, (0, None))(POSITIONS, jr.key(2))


def decoded(theta, key):
    noise = jr.normal(key, (4,))
    return jnp.append(bent(theta + 0.5 * noise[:3]), noise[3])


def test_a_decoder_with_a_distractor_is_exact_by_default():
    posterior = r2omc.R2OMC(decoded, UNIT_NORMAL)(DECODED)
    truth = under_unit_normal(lambda t: stats.norm.logpdf(CODES.ravel(), t, 0.5))
    assert_follows(posterior, truth)
    evidence = truth.log_total - sum(log_det(bent, x) for x in CODES)
    assert posterior.log_evidence == pytest.approx(float(evidence), abs=0.1)
    facts = posterior.diagnostics
    assert (facts.likelihood, bool(facts.exact)) == ("noise inversion", True)


def test_a_decoder_is_undone_once():
    """What is left takes one step for each observation."""
    value, _ = solved(decoded, DECODED)
    np.testing.assert_allclose(value.tuning.decoded.codes, CODES, atol=1e-4)
    assert (estimates(value).evaluations == len(CODES)).all()


def test_the_weights_of_an_approximate_quantile_function_count():
    def simulate(theta, key):
        return bent(jr.t(key, 1 + theta**2, (2,)))

    value, theta = solved(simulate, bent(CODES[0, 1:])[None])
    truth = stats.t.logpdf(CODES[0, 1:], 1 + theta[:, None] ** 2).sum(axis=1)
    found = estimates(value).log_likelihood
    np.testing.assert_allclose(found, truth - log_det(bent, CODES[0, 1:]), atol=0.005)


def steered(theta, key):
    """θ comes last too, so no part of the solve is the same for every θ."""
    return bent(bent(theta + 0.5 * jr.normal(key, (3,)))) + 0.3 * theta


def log_steered(theta, y):
    def twice(x):
        return bent(bent(x))

    def step(x, _):
        return x - 0.3 * (twice(x) + 0.3 * theta - y), None

    x = jax.lax.scan(step, y, length=400)[0]
    return norm.logpdf(x, theta, 0.5).sum() - log_det(twice, x)


def test_starting_from_an_anchor_saves_steps_and_changes_nothing():
    value, theta = solved(steered, CODES[:1])
    assert value.tuning.decoded is None
    warm, cold = estimates(value), estimates(value.with_tuning(anchor=None))
    truth = jax.vmap(log_steered, (0, None))(theta, CODES[0])
    for found in warm, cold:
        np.testing.assert_allclose(found.log_likelihood, truth, atol=0.005)
    assert warm.evaluations.sum() < 0.8 * cold.evaluations.sum()


def log_decoded(theta, y):
    return log_steered(theta, bent(y) + 0.3 * theta) + log_det(bent, y)


@pytest.mark.parametrize(
    ("simulate", "truth"),
    [(steered, log_steered), (lambda t, key: decoded(t, key)[:3], log_decoded)],
    ids=["anchor", "decoder"],
)
@pytest.mark.slow
def test_second_derivatives_in_the_data_and_the_simulator(simulate, truth):
    scale, direction = jnp.array([1.0, 2.0, 0.5]), jnp.array([1.0, -0.5, 0.7])
    value, theta = solved(lambda t, key: scale * simulate(t, key), CODES[:1])

    def ours(step):
        def moved(x):
            return x.problem.observed, x.problem.model.trace.arrays[-1]

        arrays = CODES[:1] + step * direction, scale + step
        likelihood = eqx.tree_at(moved, value, arrays).differentiable()
        return likelihood(POSITIONS[9], jr.key(0)).log_likelihood

    def known(step):
        unscaled = (CODES[0] + step * direction) / (scale + step)
        return truth(theta[9], unscaled) - jnp.log(scale + step).sum()

    def derivatives(fn):
        return jax.jit(lambda: jax.jvp(jax.grad(fn), (0.0,), (1.0,)))()

    np.testing.assert_allclose(derivatives(ours), derivatives(known), rtol=0.01)


@pytest.mark.slow
def test_a_missing_value_and_a_hidden_choice_are_averaged_over(optimised):
    def simulate(theta, key):
        wide = jr.bernoulli(jr.fold_in(key, 1), 0.4)
        return bent(theta + jnp.where(wide, 0.8, 0.5) * jr.normal(key, (2,)))

    # The first output is known, which ties the first code to the second.
    second = np.linspace(-6, 7, 1301)
    first = np.zeros_like(second)
    for _ in range(60):
        first = 0.8 - 0.6 * np.tanh(0.75 * second - 0.25 * first)
    slope = 1 - 0.15 / np.cosh(0.75 * second - 0.25 * first) ** 2

    def density(t, a, b):
        parts = (stats.norm.pdf(a, t, s) * stats.norm.pdf(b, t, s) for s in (0.8, 0.5))
        return 0.4 * next(parts) + 0.6 * next(parts)

    def log_likelihood(t):
        gap = 0.01 * (density(t, first, second) / slope).sum(axis=1, keepdims=True)
        return np.log(gap * density(t, 0.2, 1.4) + 1e-300) - log_det(bent, CODES[0, 1:])

    data = np.array([[0.8, np.nan], bent(CODES[0, 1:])])
    posterior = r2omc.R2OMC(simulate, UNIT_NORMAL, allow_missing=True)(data)
    assert_follows(posterior, truth := under_unit_normal(log_likelihood))
    assert posterior.log_evidence == pytest.approx(float(truth.log_total), abs=0.12)
    assert posterior.diagnostics.exact


def squared(theta, key):
    x, y = theta + 0.2 * jr.normal(key, (2,))
    return jnp.stack([x * x - y * y, 2 * x * y])


@pytest.mark.slow
def test_a_decoder_that_is_not_one_to_one_loses_no_mode():
    data = np.array([[0.0, 2 * 1.5**2]] * 2)
    posterior = r2omc.R2OMC(squared, distrax.Normal(0.3, 1.0))(data)

    def log_density(t):
        roots = (2 * stats.norm.logpdf(x, t, 0.2) for x in (1.5, -1.5))
        return stats.norm.logpdf(t, 0.3) + 2 * np.logaddexp(*roots)

    assert_follows(posterior, Grid(log_density, -3, 3))
    assert posterior.diagnostics.exact


def test_a_derivative_that_is_not_the_simulators_is_refused():
    def simulate(theta, key):
        x = theta + jr.normal(key, (2,))
        return bent(x) + 0.3 * jax.lax.stop_gradient(x)

    value, _ = solved(simulate, CODES[:1, :2])
    verdict = value.review(POSITIONS, jnp.int32(0), jr.key(0)).verdict
    assert verdict.failure == r2omc.Failure.INVERSION_FAILED


def test_a_second_root_that_only_the_data_have_is_not_exact():
    """Three standard deviations from the fold, hardly any simulated output has two."""

    def simulate(theta, key):
        return jnp.abs(2.5 + 0.3 * theta + jr.normal(key))

    for datum, exact in (0.2, False), (3.0, True):
        value, _ = solved(simulate, np.array([[datum], [2.5]], np.float32))
        verdict = value.review(POSITIONS, jnp.int32(1), jr.key(0)).verdict
        assert (verdict.failure, verdict.exact) == (0, exact)


def test_a_mask_that_keeps_a_distractor_has_no_evidence():
    assert solved(decoded, DECODED)[0].traits.normalised
    assert not solved(decoded, DECODED, mask=r2omc.NoMask())[0].traits.normalised
