"""The two sides. Each is a function from a model to its inference, `seed -> Answer`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.random as jr
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS, init_to_median

import r2omc

# One chain for each core of the machine that the manual's figures come from.
NUM_CHAINS = 2
NUM_WARMUP = 500
NUM_KEPT = 1000
NUM_DRAWS = NUM_CHAINS * NUM_KEPT


class Answer(NamedTuple):
    """Draws in memory, by parameter, and a function for what need not be timed."""

    draws: dict[str, np.ndarray]
    describe: Callable[[], dict]


def with_r2omc(model):
    pipeline = r2omc.R2OMC(model.simulate, model.prior)

    def infer(seed):
        inference_key, draw_key = jr.split(jr.key(seed))
        posterior = pipeline(model.observed, key=inference_key)
        found = posterior.diagnostics

        def describe():
            return {
                "ess": float(posterior.ess),
                "method": found.likelihood or "first pass",
                "exact": bool(found.exact),
                "warnings": found.warnings,
            }

        return Answer(jax.device_get(posterior.sample(draw_key, NUM_DRAWS)), describe)

    return infer


def nuts_chain(model, key):
    """One chain, warm-up included. NumPyro's `MCMC` class would compile at every run."""
    kernel = NUTS(model.by_hand, dense_mass=True, init_strategy=init_to_median)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    start = kernel.init(key, NUM_WARMUP)
    path = jax.lax.scan(step, start, length=NUM_WARMUP + NUM_KEPT)[1]
    kept = jax.tree.map(lambda x: x[NUM_WARMUP:], path)
    draws = jax.vmap(kernel.postprocess_fn((), {}))(kept)
    return {name: draws[name] for name in model.prior}


def with_nuts(model):
    run = jax.pmap(lambda key: nuts_chain(model, key))

    def infer(seed):
        chains = jax.device_get(run(jr.split(jr.key(seed), NUM_CHAINS)))

        def describe():
            columns = [x.reshape(NUM_CHAINS, NUM_KEPT, -1) for x in chains.values()]
            table = np.concatenate(columns, axis=2, dtype=float)
            return {
                "ess": float(effective_sample_size(table).min()),
                "r_hat": float(split_gelman_rubin(table).max()),
            }

        return Answer({name: np.concatenate(x) for name, x in chains.items()}, describe)

    return infer


SIDES = {"r2omc": with_r2omc, "nuts": with_nuts}
