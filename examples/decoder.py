"""Infer the parameters behind images that a small network decodes from a noisy code.

Every pixel mixes all the noise, so no formula for the likelihood can be read off. The
library solves for the noise instead, which is exact, and trains nothing.
"""

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr

import r2omc

PARAMETERS, SIDE, NOISE = 8, 4, 0.3


class Camera(eqx.Module):
    encoder: eqx.nn.Linear
    blocks: list[eqx.nn.MLP]

    def __init__(self, key):
        first, *keys = jr.split(key, 4)
        pixels = SIDE**2
        self.encoder = eqx.nn.Linear(PARAMETERS, pixels, use_bias=False, key=first)
        self.blocks = [eqx.nn.MLP(pixels, pixels, 32, 1, jnp.tanh, key=k) for k in keys]

    def encode(self, theta, key):
        return self.encoder(theta) + NOISE * jr.normal(jr.fold_in(key, 0), (SIDE**2,))

    def __call__(self, theta, key):
        code = self.encode(theta, key)
        for block in self.blocks:  # Each adds a small change, and so is one-to-one.
            code += block(code)
        dark = jr.uniform(jr.fold_in(key, 1), (100,))  # These pixels tell nothing.
        return {"image": jax.nn.sigmoid(code).reshape(SIDE, SIDE), "dark": dark}


camera = Camera(jr.key(0))
truth, keys = jr.normal(jr.key(1), (PARAMETERS,)), jr.split(jr.key(2), 5)
frames = jax.vmap(camera, (None, 0))(truth, keys)

pipeline = r2omc.R2OMC(camera, distrax.Normal(jnp.zeros(PARAMETERS), 1.0))
print(pipeline.explain())
posterior = pipeline(frames)
print(posterior.summary())
print("truth:", *(f"{value:.2f}" for value in truth))
