"""Every key that a user's component is handed suits every sampler, and goes back in."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from reference import UNIT_NORMAL, Grid, assert_follows, shifted, shifted_by_noise
from scipy import stats

import r2omc
from r2omc._backend.keys import is_our_key, wrap_key

DRAWN = set()


def drawing(base, *names):
    """A subclass whose methods draw a count from their key, and pass the key on."""

    def method(name):
        def run(self, *arguments):
            jr.poisson(arguments[-1], 1.0)
            DRAWN.add(f"{base.__name__}.{name}")
            return getattr(base, name)(self, *arguments)

        return run

    return type(base)(
        "Drawing", (base,), {"__module__": __name__} | {n: method(n) for n in names}
    )


def traced(observed, simulator=shifted, **parts):
    DRAWN.clear()
    pipeline = r2omc.R2OMC(simulator, UNIT_NORMAL, **parts)
    eqx.filter_eval_shape(pipeline, observed)
    return DRAWN


DrawingBox = drawing(r2omc.Box, "sample")


class Boxes(r2omc.AbstractRegionBuilder):
    def build(self, objective, solution, epsilon):
        return DrawingBox(solution.position, -jnp.ones(1), jnp.ones(1))


def test_each_kind_of_component():
    assert traced(
        1.0,
        mask=drawing(r2omc.GradientMask, "__call__")(),
        optimizer=drawing(r2omc.LevenbergMarquardt, "__call__")(),
        region_builder=Boxes(),
        proposal=drawing(r2omc.TemperedProposal, "seeds", "__call__", "refine")(),
        weighter=drawing(r2omc.AutoWeighter, "log_weights", "likelihood")(),
    ) == {
        "GradientMask.__call__",
        "LevenbergMarquardt.__call__",
        "Box.sample",
        "TemperedProposal.seeds",
        "TemperedProposal.__call__",
        "TemperedProposal.refine",
        "AutoWeighter.log_weights",
        "AutoWeighter.likelihood",
    }


def filtered(theta, key):
    def step(state, key):
        first, second = jr.split(key)
        state = theta * jnp.tanh(state) + jr.normal(first)
        return state, state + jr.normal(second)

    return jax.lax.scan(step, jnp.zeros(()), jr.split(key, 6))[1]


@pytest.mark.parametrize(
    ("base", "simulator"),
    [
        (r2omc.TracedLikelihood, filtered),
        (r2omc.NoiseInversion, r2omc.NoiseSimulator(shifted_by_noise, ())),
        (r2omc.KernelDensity, shifted),
        pytest.param(r2omc.LearnedDensity, shifted, marks=pytest.mark.slow),
    ],
)
def test_a_built_in_likelihood_takes_its_subclasses_keys(base, simulator):
    names = "likelihood", "prepare", "review", "log_likelihood"
    found = traced(jnp.ones(6), simulator, weighter=drawing(base, *names)())
    assert found == {f"{base.__name__}.{name}" for name in names}


def test_mixins_and_jitted_methods_get_jaxs_keys_and_built_in_ones_keep_ours():
    class Mixin:
        def sample(self, key):
            return key

    class Mixed(Mixin, r2omc.Box):
        pass

    class Jitted(r2omc.Box):
        @eqx.filter_jit
        def sample(self, key):
            return key

    class Inherits(r2omc.Box):
        pass

    key, ends = wrap_key(jnp.arange(2, dtype=jnp.uint32)), jnp.arange(3.0)[:, None]
    for kind in (Mixed, Jitted):
        assert kind(*ends).sample(key) == jr.key(1)
    assert is_our_key(key) and not is_our_key(jr.key(1))
    assert Inherits(*ends).sample(key) == r2omc.Box(*ends).sample(key)
    assert r2omc.Box(*ends).sample(key) != r2omc.Box(*ends).sample(jr.key(1))


def noisy_count(rate, key):
    count_key, noise_key = jr.split(key)
    return jr.poisson(count_key, rate) + jr.normal(noise_key)


class Averaged(r2omc.AbstractLikelihoodWeighter):
    def log_likelihood(self, problem, regions, position, key):
        counts = jr.poisson(key, problem.model.constrain(position), (32,))
        terms = jax.scipy.stats.norm.logpdf(problem.observed[0, 0], counts)
        return jax.nn.logsumexp(terms) - jnp.log(32)

    def is_exact(self):
        return True


def test_an_average_over_poisson_counts_is_exact(optimised):
    prior, counts = r2omc.LogNormal(1.0, 1.0), np.arange(30)[:, None]
    posterior = r2omc.R2OMC(noisy_count, prior, weighter=Averaged())(8.0)

    def log_density(rate):
        terms = stats.poisson.pmf(counts, rate) * stats.norm.pdf(8, counts)
        return np.log(terms.sum(axis=0)) + stats.lognorm.logpdf(rate, 1, scale=np.e)

    assert_follows(posterior, Grid(log_density, 0.01, 30))
    assert posterior.diagnostics.exact
