"""A region builder of your own: the box around the Jacobian ellipsoid."""

import distrax
import jax.numpy as jnp
import jax.random as jr

import r2omc


class BoundingBox(r2omc.AbstractRegionBuilder):
    def build(self, objective, solution, epsilon):
        # The whitener W has WᵀW = (JᵀJ)⁻¹, so its columns give the reach on each axis.
        reach = jnp.sqrt(epsilon) * jnp.linalg.norm(solution.whitener, axis=0)
        return r2omc.Box(solution.position, -reach, reach)


def simulator(theta, key):
    return theta + jr.normal(key, theta.shape)


prior = distrax.Normal(jnp.zeros(2), 1.0)
posterior = r2omc.R2OMC(simulator, prior, region_builder=BoundingBox())([1.0, -1.0])
print(posterior.summary())
