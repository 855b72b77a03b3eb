"""The two samplers alone, on targets that are known maps of a standard normal."""

import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.stats import norm

from r2omc import Doubt, Failure
from r2omc._backend.keys import wrap_key
from r2omc._samplers.hmc.chains import sample_chains
from r2omc._samplers.smc.tempering import temper
from r2omc._samplers.target import Estimate, Target

DIM, HIDDEN, COUNT, PRIOR_SD = 4, 40, 2048, 10.0

# Unlike most tests, these spend their time running and not compiling.
optimised = functools.partial(
    jax.jit, compiler_options={"xla_backend_optimization_level": 1}
)


# Each map returns the standard normal point and its log determinant.
def round_(x):
    return x - 1, 0.0


def correlated(x):
    rho = 0.99999
    sd = (1 - rho**2) ** 0.5
    return x.at[1:].set((x[1:] - rho * x[0]) / sd), -(len(x) - 1) * np.log(sd)


def narrow(x):
    return (x - 1) / (1e-6 * PRIOR_SD), -len(x) * np.log(1e-6 * PRIOR_SD)


def banana(x):
    return x.at[1].set((x[1] - x[0] ** 2) / 0.2), -np.log(0.2)


def heavy(x):
    return jnp.arcsinh(x), -jnp.log1p(x**2).sum() / 2


def funnel(x, depth=1.0):
    log_det = -(len(x) - 1) * depth * x[0] / 2
    return x.at[1:].multiply(jnp.exp(-depth * x[0] / 2)), log_det


def deep_funnel(x):
    return funnel(x, 6.0)


def walled(x):
    """Impossible for all but a two-hundredth of the prior."""
    inside = jnp.abs(x[:2]).max() < 0.9
    u = x.at[:2].set(norm.ppf((x[:2] + 0.9) / 1.8))
    log_det = -(norm.logpdf(u[:2]) + np.log(1.8)).sum()
    return jnp.where(inside, u, 0), jnp.where(inside, log_det, -jnp.inf)


def boxed(x):
    """A half-normal first coordinate, with a hard edge."""
    return x, jnp.where(x[0] > 0, np.log(2), -jnp.inf)


def two_modes(x):
    """The mode at x₀ < 0 has a quarter of the mass."""
    return x.at[0].set(jnp.abs(x[0]) * 4 - 24), jnp.log(jnp.where(x[0] < 0, 1.0, 3.0))


def nowhere(x):
    return x, jnp.nan


def pinned(x):
    """The sum of the other coordinates is a hundred times tighter than any one."""
    return x.at[1:].add(99 * x[1:].mean()), np.log(100)


MAPS = [round_, correlated, narrow, banana, heavy, funnel, deep_funnel, walled]
MAPS += [two_modes, nowhere]


def to_normal(maps, index, x):
    def branch(fn, x):
        u, log_det = fn(x)
        return u, jnp.asarray(log_det, float)

    return jax.lax.switch(index, [functools.partial(branch, fn) for fn in maps], x)


def log_prior(x):
    return norm.logpdf(x, 0, PRIOR_SD).sum()


def log_likelihood(maps, index, x):
    """Such that the evidence is one."""
    u, log_det = to_normal(maps, index, x)
    return norm.logpdf(u).sum() + log_det - log_prior(x)


def over_keys(fn, keys, *arguments):
    runs = [fn(np.array([seed, 7], np.uint32), *arguments) for seed in range(keys)]
    return jax.tree.map(lambda *x: np.stack(x), *runs)


@optimised
def _tempered(key_data, index, width, noise):
    prior_key, start_key, key = jr.split(wrap_key(key_data), 3)

    def estimates(x, key):
        # Particles share keys, and each is to have an error of its own.
        own = jr.fold_in(key, jax.lax.bitcast_convert_type(x[0], jnp.uint32))
        error = noise * jr.normal(own) - noise**2 / 2
        return Estimate(log_likelihood(MAPS, index, x) + error)

    target = Target(log_prior, estimates, PRIOR_SD * jr.normal(prior_key, (1024, DIM)))
    found, _ = temper(target, width * jr.normal(start_key, (COUNT, DIM)), key)
    return found, jax.vmap(lambda x: to_normal(MAPS, index, x)[0])(found.positions)


def tempered(target, width=PRIOR_SD, noise=0.0, keys=5):
    return over_keys(_tempered, keys, MAPS.index(target), width, noise)


def assert_honest(found, normals, least_ess):
    """Errors of the mean and the spread, in the standard errors that the ESS claims."""
    assert not found.report.failure.any() and not found.report.doubts.any()
    assert found.ess.min() > least_ess
    root = np.sqrt(found.ess)[:, None]
    for errors in (normals.mean(1) * root, (normals.std(1) - 1) * root * 2**0.5):
        assert np.sqrt(np.mean(errors**2)) < 1.5


def log_evidence(found):
    assert found.has_evidence.all()
    return found.log_weights[:, 0] + np.log(COUNT)


@pytest.mark.parametrize(
    ("target", "width", "noise"),
    [
        (correlated, PRIOR_SD, 0.0),
        (correlated, 1e-3, 0.0),
        (narrow, PRIOR_SD, 0.0),
        (banana, PRIOR_SD, 0.0),
        (heavy, 1.0, 0.0),
        (funnel, 0.1, 0.0),
        (walled, PRIOR_SD, 0.0),
        (round_, 1e-4, 0.0),
        (round_, PRIOR_SD, 1.0),
    ],
)
def test_tempering_is_as_accurate_as_it_claims(target, width, noise):
    found, normals = tempered(target, width, noise, keys=15)
    assert_honest(found, normals, least_ess=1000)
    assert np.abs(log_evidence(found)).max() < 0.12


def test_tempering_weights_separate_modes():
    found, _ = tempered(two_modes, keys=3)
    assert (found.positions[..., 0] < 0).mean(1) == pytest.approx(0.25, abs=0.035)


@pytest.mark.parametrize(("target", "noise"), [(deep_funnel, 0.0), (round_, 4.0)])
def test_tempering_that_cannot_mix_says_so(target, noise):
    found, _ = tempered(target, noise=noise, keys=1)
    assert (found.report.doubts & Doubt.SLOW_MIXING).all()


def test_tempering_fails_where_nothing_is_possible():
    assert tempered(nowhere, keys=1)[0].report.failure == Failure.IMPOSSIBLE_DATA


CHAIN_MAPS = [pinned, boxed, two_modes, deep_funnel, nowhere]


@optimised
def _chains(key_data, index, width):
    start_key, key = jr.split(wrap_key(key_data))

    def log_density(x, power):
        return log_prior(x) + power * log_likelihood(CHAIN_MAPS, index, x)

    starts = width * jr.normal(start_key, (COUNT, DIM + HIDDEN))
    found = sample_chains(log_density, starts, DIM, key)
    joint = jnp.hstack([found.positions, found.hidden])
    return found, jax.vmap(lambda x: to_normal(CHAIN_MAPS, index, x)[0])(joint)


def chains(target, keys):
    return over_keys(_chains, keys, CHAIN_MAPS.index(target), PRIOR_SD)


def test_chains_are_as_accurate_as_they_claim():
    found, normals = chains(pinned, keys=6)
    assert_honest(found, normals[..., :DIM], least_ess=1200)
    assert normals[..., DIM:].std() == pytest.approx(1, abs=0.02)
    assert np.abs(log_evidence(found)).max() < 0.15


def test_chains_take_a_hard_edge_for_no_divergence():
    found, _ = chains(boxed, keys=1)
    assert not found.report.doubts
    assert found.positions[..., 0].min() > 0
    assert found.positions[..., 0].mean() == pytest.approx((2 / np.pi) ** 0.5, abs=0.05)


def test_chains_in_separate_modes_disagree():
    found, _ = chains(two_modes, keys=1)
    assert found.report.doubts & Doubt.CHAINS_DISAGREE
    assert found.ess < 200 and not found.has_evidence


def test_chains_in_a_deep_funnel_are_doubted():
    found, _ = chains(deep_funnel, keys=1)
    assert found.report.doubts & (Doubt.DIVERGENT | Doubt.CHAINS_DISAGREE)


def test_chains_fail_where_nothing_is_possible():
    assert chains(nowhere, keys=1)[0].report.failure == Failure.IMPOSSIBLE_DATA
