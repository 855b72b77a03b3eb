"""A region builder of your own, which reaches matches that the ellipsoid misses."""

import distrax
import jax
import jax.numpy as jnp
import jax.random as jr

import r2omc


class GridSearch(r2omc.AbstractRegionBuilder):
    """The interval that holds all matches on a grid, for one parameter."""

    def build(self, objective, solution, epsilon):
        steps, spacing = jnp.linspace(-5, 5, 101, retstep=True)
        distances = jax.vmap(objective.distance)(solution.position + steps[:, None])
        matches = jnp.where(distances <= epsilon, steps, 0)[:, None]
        low, high = matches.min(axis=0) - spacing, matches.max(axis=0) + spacing
        return r2omc.Box(solution.position, low, high)


def simulator(theta, key):
    return jnp.exp(theta + 0.3 * jr.normal(key))


def infer(builder):
    # This proposal keeps the draws from the regions. The default would refine them.
    parts = {"distance": r2omc.SquaredEuclidean(), "proposal": r2omc.RegionMixture()}
    prior = distrax.Normal(0.0, 2.0)
    return r2omc.R2OMC(simulator, prior, region_builder=builder, **parts)(1.0)


# Outputs from 0.1 to 1.9 match. That is 2.3 below the optimum, and the ellipsoid sees 0.9.
tolerance = r2omc.Tolerance(0.9**2)
ellipsoid = infer(r2omc.JacobianEllipsoid(tolerance=tolerance))
searched = infer(GridSearch(tolerance=tolerance))
print(ellipsoid.summary(), searched.summary(), sep="\n\n")
