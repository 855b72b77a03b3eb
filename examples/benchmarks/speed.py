"""Time and peak memory, each case in a process of its own. Run it on an idle machine.

python examples/benchmarks/speed.py          # the usual problems
python examples/benchmarks/speed.py --jit    # the same under eqx.filter_jit
python examples/benchmarks/speed.py --growth # each size, and ten times it
python examples/benchmarks/speed.py --cache  # a second process with JAX's cache
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import r2omc
from r2omc import tasks


def of_task(task, key_only=False, **options):
    simulator = (
        (lambda theta, key: task.simulator(theta, key)) if key_only else task.simulator
    )
    return r2omc.R2OMC(simulator, task.prior, **options), task.observe(jr.key(0))[1]


def trials(count):
    simulator = r2omc.NoiseSimulator(lambda theta, u, key: theta[0] + theta[1] * u, ())
    prior = distrax.Uniform(jnp.array([-5.0, 0.1]), 5.0)
    return r2omc.R2OMC(simulator, prior), np.random.default_rng(0).normal(1, 0.7, count)


def data_sets(count):
    task = tasks.two_moons()
    data = jax.vmap(task.observe)(jr.split(jr.key(0), count))[1]
    return r2omc.R2OMC(task.simulator, task.prior), data


USUAL = {
    "Two moons": lambda: of_task(tasks.two_moons()),
    "Two-mode Gaussian, D=20, 18 distractors": lambda: of_task(
        tasks.gaussian(20, modes=2, distractors=18)
    ),
    "SLCP": lambda: of_task(tasks.slcp()),
    "SLCP, key only": lambda: of_task(tasks.slcp(), key_only=True),
    "Lotka-Volterra": lambda: of_task(tasks.lotka_volterra()),
    "Lotka-Volterra, key only": lambda: of_task(tasks.lotka_volterra(), key_only=True),
    "1,000 observations": lambda: trials(1000),
    "28×28 image": lambda: of_task(tasks.pixelwise_camera()),
}
SIZES = {
    "seeds": (lambda n: of_task(tasks.two_moons(), num_seeds=n), [4096, 40_960, 10**6]),
    "observations": (trials, [1000, 10_000]),
    "distractors": (
        lambda n: of_task(tasks.gaussian(2, modes=2, distractors=n)),
        [1000, 10_000],
    ),
    "parameters": (lambda n: of_task(tasks.gaussian(n, modes=2)), [10, 100]),
    "data sets": (data_sets, [100, 1000]),
}
GROWTH = {
    f"{size:,} {name}": lambda make=make, size=size: make(size)
    for name, (make, sizes) in SIZES.items()
    for size in sizes
}


def timed(fn, *arguments):
    started = time.perf_counter()
    result = jax.block_until_ready(fn(*arguments))
    return result, time.perf_counter() - started


def simulator_seconds(pipeline, count=2**16):
    """The time of one plain run in a large batch, noise included."""
    keys = jr.split(jr.key(0, impl="philox4x32"), count // 64)
    thetas = jax.vmap(pipeline.prior.sample)(keys)
    run = jax.jit(jax.vmap(pipeline.simulator))
    return min(timed(run, thetas, keys)[1] for _ in range(20)) / len(keys)


def measure(name, jit):
    pipeline, observed = (USUAL | GROWTH)[name]()
    call = jax.vmap(pipeline) if name.endswith("data sets") else pipeline
    call = eqx.filter_jit(call) if jit or call is not pipeline else call
    posterior, first = timed(call, observed)
    repeats = [timed(call, observed)[1]]
    repeats += [timed(call, observed)[1] for _ in range(4 * (repeats[0] < 1))]
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "first": first,
        "repeat": float(np.median(repeats)),
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9,
        "ess": float(np.median(posterior.ess)),
        "evaluations": float(posterior.diagnostics.simulator_evaluations.sum()),
    }


def in_new_process(name, jit, environment=None):
    command = [sys.executable, __file__, "--measure", name] + ["--jit"] * jit
    run = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for flag in ("--jit", "--growth", "--cache"):
        parser.add_argument(flag, action="store_true")
    parser.add_argument("--only", default="", help="cases whose name holds this text")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.measure, arguments.jit)))
        return
    print(
        "| Case | First call | Repeat call | Peak memory | ESS | Simulator evaluations |"
    )
    print("| --- | --- | --- | --- | --- | --- |")
    for name in GROWTH if arguments.growth else USUAL:
        if arguments.only not in name:
            continue
        with tempfile.TemporaryDirectory() as cache:
            environment = None
            if arguments.cache:
                environment = os.environ | {
                    "JAX_COMPILATION_CACHE_DIR": cache,
                    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
                }
                in_new_process(name, arguments.jit, environment)
            found = in_new_process(name, arguments.jit, environment)
        row = "| {} | {first:.1f} s | {repeat:.3g} s | {memory:.2f} GB | {ess:,.0f} | {evaluations:.2g} |"
        print(row.format(name, **found), flush=True)


if __name__ == "__main__":
    main()
