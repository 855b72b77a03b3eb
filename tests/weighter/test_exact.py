"""A likelihood of one's own is exact if it says so, and if the sampler keeps it so."""

import distrax
import jax.numpy as jnp
import jax.random as jr
import pytest
from jax.scipy.stats import norm
from reference import UNIT_NORMAL, assert_follows, conjugate, shifted

import r2omc


class Known(r2omc.AbstractLikelihoodWeighter):
    def log_likelihood(self, problem, regions, position, key):
        return norm.logpdf(problem.observed, problem.model.constrain(position)).sum()


class Exact(Known):
    def is_exact(self):
        return True


class Retuning(Exact):
    def review(self, problem, positions, round, key):
        return self, round == 0, r2omc.Report(evaluations=1)


class Unbiased(Exact):
    def log_likelihood(self, problem, regions, position, key):
        noise = 0.1 * jr.normal(key) - 0.1**2 / 2
        return super().log_likelihood(problem, regions, position, key) + noise


@pytest.mark.parametrize(
    ("weighter", "exact"), [(Known(), False), (Exact(), True), (Retuning(), True)]
)
def test_a_likelihood_says_that_it_is_exact(weighter, exact):
    posterior = r2omc.R2OMC(shifted, UNIT_NORMAL, weighter=weighter)(jnp.ones(3))
    assert_follows(posterior, conjugate(3))
    assert posterior.diagnostics.exact == exact


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::r2omc.InferenceWarning")
@pytest.mark.parametrize(("weighter", "exact"), [(Exact(), True), (Unbiased(), False)])
def test_chains_hold_the_key_fixed_so_a_random_likelihood_is_not_exact(weighter, exact):
    prior = distrax.Normal(jnp.zeros(65), 1.0)
    found = r2omc.R2OMC(shifted, prior, weighter=weighter)(
        jnp.ones((2, 65))
    ).diagnostics
    assert found.path == "hamiltonian"
    assert found.exact == exact
    assert bool(found.doubts & r2omc.Doubt.NOISY_LIKELIHOOD) != exact
