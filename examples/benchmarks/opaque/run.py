"""Learn the likelihood of ten simulators, and count the runs that are silently wrong.

Each model runs in a process of its own, so that its first call compiles everything.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings

import distrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from models import MODELS
from scipy import stats

import r2omc

OFF = 0.1  # The Kolmogorov-Smirnov distance from which a posterior counts as wrong.
DRAWS, REFERENCE_DRAWS = 2000, 20_000
OUTCOMES = {  # By whether a run is off, and whether it is flagged.
    (False, False): "right",
    (False, True): "flagged but right",
    (True, True): "flagged and off",
    (True, False): "silently off",
}


def observe(model):
    """The first of some simulated data sets in which no run failed."""
    keys = jr.split(jr.key(0), (8, model.observations))
    simulate = jax.vmap(lambda key: model.simulate(jnp.array(model.truth, float), key))
    sets = np.asarray(jax.jit(jax.vmap(simulate))(keys), float)
    data = next(data for data in sets if np.isfinite(data).all())
    return data if model.observations > 1 else data[0]


def reference(model, data):
    """Importance sampling on the NumPy likelihood, from a t that adapts to it."""
    random, (low, high) = np.random.default_rng(0), np.array(model.bounds, float).T
    mean, covariance = (low + high) / 2, np.diag((high - low) ** 2 / 12)
    for count in [10_000] * 8 + [200_000]:
        proposal = stats.multivariate_t(mean, covariance, df=4, seed=random)
        points = proposal.rvs(count).reshape(count, -1)
        points = points[((points > low) & (points < high)).all(axis=1)]
        with np.errstate(all="ignore"):
            parts = [
                model.log_likelihood(data, *p.T) for p in np.array_split(points, 20)
            ]
        logs = np.nan_to_num(np.concatenate(parts), nan=-np.inf, neginf=-np.inf)
        logs -= proposal.logpdf(points)
        for power in 0.7 ** np.arange(100):
            weights = np.exp(power * (logs - logs.max()))
            weights /= weights.sum()
            if (size := 1 / (weights @ weights)) > 100:
                break
        mean, covariance = weights @ points, np.cov(points.T, aweights=weights)
    assert power == 1 and size > 1000, "The reference is too noisy."
    return random.choice(points, REFERENCE_DRAWS, p=weights)


def distance(truth, draws):
    """The largest Kolmogorov-Smirnov distance, along the axes and eight other directions."""
    dim = truth.shape[1]
    oblique = np.random.default_rng(0).normal(size=(dim, 8))
    along = np.hstack([np.eye(dim), oblique]) / truth.std(axis=0)[:, None]
    return stats.ks_2samp(truth @ along, draws @ along).statistic.max()


def measure(name, keys):
    """For each key a distance, a flag and the simulations; then seconds and gigabytes."""
    warnings.simplefilter("ignore", r2omc.InferenceWarning)
    model = MODELS[name]()
    data, prior = observe(model), distrax.Uniform(*jnp.array(model.bounds, float).T)
    weighter = r2omc.LearnedDensity()
    pipeline = r2omc.R2OMC(model.simulate, prior, weighter=weighter, quiet=True)
    posteriors, seconds = [], []
    for seed in range(keys):
        started = time.perf_counter()
        posteriors.append(jax.block_until_ready(pipeline(data, key=jr.key(seed))))
        seconds.append(time.perf_counter() - started)
    unit = 1e9 if sys.platform == "darwin" else 1e6
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit

    truth, runs = reference(model, data), []
    for posterior in posteriors:
        facts, gap = posterior.diagnostics, 1.0
        if posterior.ok:
            gap = distance(truth, np.asarray(posterior.sample(jr.key(1), DRAWS)))
        flagged = bool(facts.doubts) or not posterior.ok
        runs.append((gap, flagged, float(facts.simulator_evaluations)))
    return runs, seconds[0], gigabytes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "models", nargs="*", default=list(MODELS), help=", ".join(MODELS)
    )
    parser.add_argument("--keys", type=int, default=5)
    arguments = parser.parse_args()
    print("| Model | KS for each key (* flagged) | Simulations | First call | Memory |")
    print("| --- | --- | --- | --- | --- |")
    counts = dict.fromkeys(OUTCOMES.values(), 0)
    for name in arguments.models:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            runs, seconds, gigabytes = pool.apply(measure, (name, arguments.keys))
        for gap, flagged, _ in runs:
            counts[OUTCOMES[gap >= OFF, flagged]] += 1
        gaps = ", ".join(f"{gap:.3f}" + "*" * flagged for gap, flagged, _ in runs)
        simulations = np.median([spent for *_, spent in runs])
        cells = f"{gaps} | {simulations:,.0f} | {seconds:.0f} s | {gigabytes:.1f} GB"
        print(f"| {name.replace('_', ' ')} | {cells} |", flush=True)
    print("\n" + ", ".join(f"{count} {kind}" for kind, count in counts.items()))
