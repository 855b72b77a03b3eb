"""Infer the two-moons posterior, print a summary and save a picture."""

import distrax
import jax.numpy as jnp
import jax.random as jr

import r2omc
from r2omc import plotting


def simulator(theta, key):
    angle_key, radius_key = jr.split(key)
    angle = jnp.pi * (jr.uniform(angle_key) - 0.5)
    radius = 0.1 + 0.01 * jr.normal(radius_key)
    x = 0.25 + radius * jnp.cos(angle) - jnp.abs(theta[0] + theta[1]) / jnp.sqrt(2)
    y = radius * jnp.sin(angle) + (theta[1] - theta[0]) / jnp.sqrt(2)
    return jnp.array([x, y])


prior = distrax.Uniform(-jnp.ones(2), jnp.ones(2))
posterior = r2omc.R2OMC(simulator, prior)([0.0, 0.0])

print(posterior.summary())
plotting.pairs(posterior).savefig("posterior.png", dpi=120)
print("\nSaved posterior.png")
