"""Fit a stochastic epidemic to reported counts, and plot the posterior predictive.

Nobody sees the infections or the recoveries, so a particle filter integrates them out.
"""

import jax
import jax.numpy as jnp
import jax.random as jr

import r2omc
from r2omc import plotting

PEOPLE, DAYS, REPORTED = 1000.0, 20, 0.4


def outbreak(theta, key):
    """The new cases that are reported each day."""

    def day(state, key):
        (healthy, ill), keys = state, jr.split(key, 3)
        risk = -jnp.expm1(-theta["spread"] * ill / PEOPLE)
        infected = jr.binomial(keys[0], healthy, risk)
        recovered = jr.binomial(keys[1], ill, theta["recovery"])
        state = healthy - infected, ill + infected - recovered
        return state, jr.binomial(keys[2], infected, REPORTED)

    return jax.lax.scan(day, (PEOPLE - 10, 10.0), jr.split(key, DAYS))[1]


truth = {"spread": 0.8, "recovery": 0.3}
reports = outbreak(truth, jr.key(0))

prior = {
    "spread": r2omc.LogNormal(0.0, 0.5),
    "recovery": r2omc.TruncatedNormal(0.3, 0.15, low=0.05, high=0.8),
}
pipeline = r2omc.R2OMC(outbreak, prior, proposal=r2omc.TemperedProposal(512))
print(pipeline.explain())
posterior = pipeline(reports)
print(posterior.summary())
plotting.predictive(pipeline, posterior, reports).savefig("epidemic.png")
