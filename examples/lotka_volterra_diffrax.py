"""Infer the rates of a predator-prey model whose equations diffrax solves."""

import diffrax
import jax.numpy as jnp
import jax.random as jr

import r2omc

TIMES = 2.1 * jnp.arange(10)
INITIAL_COUNTS = jnp.array([30.0, 1.0])
NOISE_SD = 0.1


def slope(time, log_counts, rates):
    prey, predators = jnp.exp(log_counts)
    return jnp.array(
        [
            rates["birth"] - rates["predation"] * predators,
            rates["conversion"] * prey - rates["death"],
        ]
    )


def simulate(rates, noise, key):
    """The log counts of both species, with normal noise."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Tsit5(),
        t0=TIMES[0],
        t1=TIMES[-1],
        dt0=0.3,
        y0=jnp.log(INITIAL_COUNTS),
        args=rates,
        saveat=diffrax.SaveAt(ts=TIMES),
        max_steps=64,
        throw=False,  # A failed solve then gives inf, which counts as a miss.
    )
    return solution.ys + NOISE_SD * noise


simulator = r2omc.NoiseSimulator(simulate, noise_shape=(len(TIMES), 2))
prior = {
    "birth": r2omc.LogNormal(-0.125, 0.5),
    "predation": r2omc.LogNormal(-3.0, 0.5),
    "death": r2omc.LogNormal(-0.125, 0.5),
    "conversion": r2omc.LogNormal(-3.0, 0.5),
}
truth = {"birth": 0.7, "predation": 0.1, "death": 0.9, "conversion": 0.06}
observed = simulator(truth, jr.key(0))

# The default adjoint has no forward mode, so each Jacobian takes a backward pass for
# each output. Fewer seeds make up for that.
posterior = r2omc.R2OMC(simulator, prior, num_seeds=128)(observed)

print(posterior.summary())
print(f"\nThe data were simulated with {truth}")
