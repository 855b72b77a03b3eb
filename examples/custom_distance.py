"""A distance of your own, which resists an outlier at a finite tolerance."""

import distrax
import jax.numpy as jnp
import jax.random as jr

import r2omc


class Cauchy(r2omc.AbstractDistance):
    def __call__(self, simulated, observed):
        return jnp.log1p((simulated - observed) ** 2).sum()


def simulator(theta, key):
    return theta + jr.normal(key, (6,))


prior = distrax.Normal(0.0, 3.0)
observed = [
    0.1,
    -0.3,
    0.4,
    -0.2,
    0.0,
    12.0,
]  # The mean is 2, and 0 without the outlier.

# The default pipeline finds the exact likelihood, so the distance does not count.
exact = r2omc.R2OMC(simulator, prior, distance=Cauchy())(observed)
print(exact.summary())

# The outlier costs log(1 + 12²) ≈ 5 of the tolerance, wherever θ is near the rest.
robust = r2omc.R2OMC.paper(simulator, prior, distance=Cauchy(), tolerance=8.0)(observed)
print(robust.summary())
