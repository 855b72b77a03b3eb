"""Run models from other fields on the defaults, against independent references."""

import argparse
import time
import warnings

import distrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from models import MODELS
from scipy.stats import ks_2samp

import r2omc

WALKERS, STEPS = 2000, 160


def reference(model, data):
    """Annealed differential-evolution MCMC on the NumPy likelihood."""
    random, (low, high) = np.random.default_rng(0), np.array(model.bounds, float).T

    def score(points):
        with np.errstate(all="ignore"):
            total = model.log_likelihood(data, *points.T[:, :, None]).sum(axis=1)
        inside = ((points > low) & (points < high)).all(axis=1) & np.isfinite(total)
        return np.where(inside, total, -np.inf)

    points = random.uniform(low, high, (WALKERS, len(low)))
    scores, beta = score(points), 0.0
    for step in range(STEPS):
        if step % 3 == 0 and step < 0.6 * STEPS:
            raised = 1e-4 ** max(1 - step / (0.6 * STEPS - 3), 0)
            weights = np.exp((raised - beta) * (scores - scores.max()))
            levels = (np.arange(WALKERS) + 0.5) / WALKERS * weights.sum()
            chosen = np.searchsorted(np.cumsum(weights), levels)
            points, scores, beta = points[chosen], scores[chosen], raised
        # A scale of one hops between modes.
        scale = random.choice([1, 0.7, 0.2, 0.03], (WALKERS, 1))
        trial = points + scale * (
            random.permutation(points) - random.permutation(points)
        )
        new = score(trial)
        accepted = np.log(random.uniform(size=WALKERS)) < beta * (new - scores)
        points[accepted], scores[accepted] = trial[accepted], new[accepted]
    return points


def measure(simulator, model, data, truth):
    prior = distrax.Uniform(*jnp.array(model.bounds, float).T)
    pipeline = r2omc.R2OMC(simulator, prior)
    with warnings.catch_warnings(action="ignore", category=r2omc.InferenceWarning):
        started = time.perf_counter()
        posterior = jax.block_until_ready(pipeline(data))
        seconds, facts = time.perf_counter() - started, posterior.diagnostics
        if not posterior.ok:
            return f"failure {r2omc.Failure(int(facts.failure)).name}", seconds
        gap = ks_2samp(truth, posterior.sample(jr.key(1), WALKERS)).statistic.max()
    notes = [f"warning {doubt.name}" for doubt in r2omc.Doubt(int(facts.doubts))]
    notes += ["approximate"] * (not facts.exact)
    return ", ".join([f"{gap:.3f}", *notes]), seconds


def compare(name, key_only=True):
    model = MODELS[name]()
    simulator = r2omc.NoiseSimulator(model.simulate, model.noise_shape)
    keys = jr.split(jr.key(0), model.observations)
    data = jax.vmap(simulator, (None, 0))(jnp.array(model.truth, float), keys)
    data = np.asarray(data if model.observations > 1 else data[0], float)
    truth = reference(model, data)
    forms = [simulator, lambda theta, key: simulator(theta, key)][: 1 + key_only]
    return [measure(form, model, data, truth) for form in forms]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "models", nargs="*", default=list(MODELS), help=", ".join(MODELS)
    )
    parser.add_argument("--no-key-only", action="store_true")
    arguments = parser.parse_args()
    print("| Model | KS, `NoiseSimulator` | First call | KS, key only | First call |")
    print("| --- | --- | --- | --- | --- |")
    for name in arguments.models:
        results = compare(name, not arguments.no_key_only)
        cells = " | ".join(f"{result} | {seconds:.0f} s" for result, seconds in results)
        print(f"| {name.replace('_', ' ')} | {cells} |", flush=True)
