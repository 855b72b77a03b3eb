"""Learn a simulator's noise level with Optax, by maximising the evidence."""

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import optax

import r2omc


class Sensor(eqx.Module):
    log_noise: jax.Array

    def __call__(self, theta, noise, key):
        return theta + jnp.exp(self.log_noise) * noise


readings = 1.0 + 0.3 * jr.normal(jr.key(0), (50,))
optimiser = optax.adam(optax.cosine_decay_schedule(0.2, 60))


def loss(sensor, key):
    simulator = r2omc.NoiseSimulator(sensor, noise_shape=())
    pipeline = r2omc.R2OMC(simulator, distrax.Normal(0.0, 2.0))
    return -pipeline(readings, key=key).log_evidence


@jax.jit
def step(sensor, state, key):
    updates, state = optimiser.update(jax.grad(loss)(sensor, key), state)
    return eqx.apply_updates(sensor, updates), state


sensor = Sensor(jnp.zeros(()))
state = optimiser.init(sensor)
for key in jr.split(jr.key(1), 60):
    sensor, state = step(sensor, state, key)

print(f"learnt noise {jnp.exp(sensor.log_noise):.3f}")
print(f"the readings' standard deviation {readings.std(ddof=1):.3f}")
