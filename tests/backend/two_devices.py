"""Run by test_devices.py, in a process that has two CPU devices."""

import collections
import json

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import r2omc

mesh = jax.make_mesh((2,), ("devices",))
runs = collections.Counter()


def count(positions, device):
    runs[int(np.ravel(device)[0])] += positions.size
    return np.asarray(positions)


def counted(position):
    """The identity, which counts each position on the device that computes it."""
    sharded = jax.sharding.get_abstract_mesh().manual_axes
    device = jax.lax.axis_index(sharded) if sharded else 0
    return jax.pure_callback(
        count, position, position, device, vmap_method="expand_dims"
    )


class CountingOptimizer(r2omc.AbstractOptimizer):
    def minimise(self, objective, start, rough):
        return r2omc.LevenbergMarquardt().minimise(objective, counted(start), rough)


class CountingLikelihood(r2omc.AbstractLikelihoodWeighter):
    def log_likelihood(self, problem, regions, position, key):
        theta = problem.model.constrain(counted(position))
        return -0.5 * ((problem.observed - theta) ** 2).sum()


def pipeline(**options):
    simulator = r2omc.NoiseSimulator(lambda theta, noise, key: theta + noise, ())
    return r2omc.R2OMC(simulator, r2omc.TruncatedNormal(), **options)


def held(posterior):
    return [len(shard.data) for shard in posterior.particles.addressable_shards]


first, alone = pipeline(mesh=mesh)(1.0), pipeline()(1.0)
refined = jax.jit(lambda y: pipeline(mesh=mesh)(y))(np.array([1.0, 2.0, 0.0]))
report = {
    "regions": {
        "held": held(first),
        "difference": float(
            np.abs(np.asarray(first.particles) - alone.particles).max()
        ),
    },
    "tempering": {
        "held": held(refined),
        "likelihood": refined.diagnostics.likelihood,
        "mean": float(refined.mean()),
        "sd": float(refined.std()),
    },
    "runs": {},
}


def decoded(theta, key):
    return jnp.sinh(
        jnp.array([[1.0, 0.5], [0.0, 1.0]]) @ (theta + jr.normal(key, (2,)))
    )


solved = r2omc.R2OMC(
    decoded, r2omc.TruncatedNormal(), weighter=r2omc.NoiseInversion(), mesh=mesh
)(np.sinh([2.0, 2.0]))
report["solved"] = [float(solved.mean()), float(solved.std()), *held(solved)]
for name, where in (("shared", mesh), ("alone", None)):
    runs.clear()
    parts = {"optimizer": CountingOptimizer(), "weighter": CountingLikelihood()}
    jax.block_until_ready(pipeline(mesh=where, **parts)(1.0))
    report["runs"][name] = list(runs.values())
print(json.dumps(report))
