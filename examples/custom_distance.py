"""A distance of your own: one class with one method that returns a scalar."""

import distrax
import jax.numpy as jnp
import jax.random as jr

import r2omc


class Huber(r2omc.AbstractDistance):
    width: float = 1.0

    def __call__(self, simulated, observed):
        gap = jnp.abs(simulated - observed)
        near = jnp.minimum(gap, self.width)
        return (near * (gap - near / 2)).sum()


def simulator(theta, key):
    return theta + jr.normal(key, theta.shape)


prior = distrax.Normal(jnp.zeros(2), 1.0)
posterior = r2omc.R2OMC(simulator, prior, distance=Huber())([1.0, -1.0])
print(posterior.summary())
