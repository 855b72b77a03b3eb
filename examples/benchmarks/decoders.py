"""Time and accuracy against the number of parameters, where a network mixes the noise.

θ is normal, its code is linear in θ with normal noise, and a residual network decodes
twice as many outputs as there are parameters. So the posterior is a known normal. Each
run has a process of its own, and its first call compiles everything.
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
from scipy import stats

import r2omc

NOISE, DRAWS = 0.25, 2000
METHODS = {
    "default": r2omc.R2OMC,
    "steered": r2omc.R2OMC,
    "paper": r2omc.R2OMC.paper,
    "learned": lambda *model: r2omc.R2OMC(
        *model, weighter=r2omc.LearnedDensity(), quiet=True
    ),
}


def model(dim, steered):
    """A simulator, its data, and the posterior's mean and standard deviation."""
    random, size = np.random.default_rng(dim), 2 * dim
    design = random.normal(size=(size, dim)) / dim**0.5
    layers = [stats.ortho_group.rvs(size, random_state=random) * 0.7 for _ in range(3)]

    def decode(code):
        for weights in layers:
            code = code + weights @ jnp.tanh(code)
        return code

    def simulate(theta, key):
        outputs = decode(design @ theta + NOISE * jr.normal(key, (size,)))
        # This changes no value, but the trace cannot tell that the decoder ignores θ.
        return outputs + np.zeros((size, dim)) @ theta if steered else outputs

    code = design @ random.normal(size=dim) + NOISE * random.normal(size=size)
    covariance = np.linalg.inv(design.T @ design / NOISE**2 + np.eye(dim))
    mean = covariance @ design.T @ code / NOISE**2
    return simulate, decode(code), mean, np.sqrt(np.diag(covariance))


def measure(method, dim, results):
    """Put a cell of the table after the first call, and a fuller one after the second."""
    warnings.simplefilter("ignore", r2omc.InferenceWarning)
    simulate, observed, mean, sd = model(dim, method == "steered")
    started = time.perf_counter()
    pipeline = METHODS[method](simulate, distrax.Normal(jnp.zeros(dim), 1.0))
    posterior = jax.block_until_ready(pipeline(observed))
    first = time.perf_counter() - started
    if not posterior.ok:
        return results.put(f"fails after {first:.0f} s")
    scores = (np.asarray(posterior.sample(jr.key(1), DRAWS)) - mean) / sd
    gap = stats.kstest(scores, "norm").statistic.max()
    flag = "\\*" if posterior.diagnostics.doubts else ""
    results.put(f"{gap:.3f}{flag}, {first:.0f} s")

    started = time.perf_counter()
    jax.block_until_ready(pipeline(observed, key=jr.key(2)))
    repeat = time.perf_counter() - started
    unit = 1e9 if sys.platform == "darwin" else 1e6
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    results.put(f"{gap:.3f}{flag}, {first:.0f} s, {repeat:.1f} s, {gigabytes:.1f} GB")


def cell(method, dim, limit):
    context = multiprocessing.get_context("spawn")
    results = context.SimpleQueue()
    process = context.Process(target=measure, args=(method, dim, results))
    process.start()
    process.join(limit)
    text = f"stopped at {limit} s" if process.is_alive() else "raised an error"
    process.kill()
    while not results.empty():
        text = results.get()
    return text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[3, 10, 30, 100])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--limit", type=int, default=60, help="seconds for each cell")
    arguments = parser.parse_args()
    print("Each cell: KS distance (* warned), first call, repeat call and memory.\n")
    print("| Parameters |", " | ".join(arguments.methods), "|")
    print("| --- " * (1 + len(arguments.methods)) + "|")
    for dim in arguments.dims:
        cells = [cell(method, dim, arguments.limit) for method in arguments.methods]
        print(f"| {dim} |", " | ".join(cells), "|", flush=True)
