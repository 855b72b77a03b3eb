"""Split one inference across several processes. Start each with its own --rank:

    python examples/distributed.py --rank 0 & python examples/distributed.py --rank 1

On several hosts, give every process the address of rank 0 as --coordinator.
"""

import argparse

import jax
import jax.numpy as jnp

import r2omc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rank", type=int, required=True)
parser.add_argument("--processes", type=int, default=2)
parser.add_argument("--coordinator", default="127.0.0.1:47011")
parser.add_argument("--save", help="a file for the posterior")
arguments = parser.parse_args()

# This must come before JAX computes anything.
jax.distributed.initialize(
    arguments.coordinator,
    arguments.processes,
    arguments.rank,
    coordinator_bind_address=arguments.coordinator,
)
mesh = jax.make_mesh((jax.device_count(),), ("devices",))

simulator = r2omc.NoiseSimulator(lambda theta, noise, key: theta + noise, (2,))
pipeline = r2omc.R2OMC(simulator, r2omc.TruncatedNormal(jnp.zeros(2)), mesh=mesh)

# Every process makes the same calls with the same data, and gets the same answers.
for observed in ([1.0, -1.0], [[1.0, -1.0], [2.0, 0.0], [0.0, -1.0]]):
    posterior = pipeline(observed)
    held = sum(len(shard.data) for shard in posterior.particles.addressable_shards)
    print(
        f"rank {arguments.rank}: {posterior.diagnostics.path}, holding {held} of "
        f"{len(posterior.particles)} particles, mean {posterior.mean()}"
    )
if arguments.save:
    posterior.save(arguments.save)
