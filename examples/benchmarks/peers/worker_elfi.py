"""ELFI's ROMC, with its default optimiser, on all cores."""

import multiprocessing
import os
import time
from dataclasses import dataclass
from functools import partial

import elfi
import numpy as np
from elfi.methods.inference.romc import OptimisationProblem
from numpy_models import MODELS
from protocol import NUM_DRAWS, Job, Measurement, serve, timed

NUM_SEEDS = 500
QUICK_SEEDS = 10
# Enough that the weighted draws far outnumber those that are resampled from them.
DRAWS_PER_REGION = 20
# ELFI thresholds the squared distance. Where a seed can match the data exactly, the
# threshold is the noise variance. Elsewhere it keeps the closest share of the seeds.
THRESHOLDS = {"two_moons": 0.01**2, "gaussian": 0.2**2}
SHARE_KEPT = 0.5
# After this share of the time limit, a run that is too slow to finish in it stops.
TRIAL_SHARE = 1 / 6

# ELFI's pool is forked, so its processes share these with this one.
FORK = multiprocessing.get_context("fork")
EVALUATIONS = FORK.Value("q", 0)
OPTIMISED = FORK.Value("q", 0)


class CountedProblem(OptimisationProblem):
    """Counts finished optimisations, to say how far a stopped run had come."""

    def solve_gradients(self, **settings) -> bool:
        solved = super().solve_gradients(**settings)
        with OPTIMISED.get_lock():
            OPTIMISED.value += 1
        return solved


@dataclass(frozen=True)
class Clock:
    start: float
    limit: float
    num_seeds: int

    def projected(self) -> float:
        """The time to optimise every seed, counting those in progress as done."""
        done = min(OPTIMISED.value + (os.cpu_count() or 1), self.num_seeds)
        return (time.monotonic() - self.start) * self.num_seeds / done

    def is_up(self) -> bool:
        on_trial = time.monotonic() - self.start < TRIAL_SHARE * self.limit
        return not on_trial and self.projected() > self.limit


def simulate(
    task: str,
    clock: Clock,
    *theta: np.ndarray,
    batch_size: int,
    random_state: np.random.RandomState,
) -> np.ndarray:
    if clock.is_up():
        raise TimeoutError
    with EVALUATIONS.get_lock():
        EVALUATIONS.value += batch_size
    return MODELS[task].simulate(np.column_stack(theta), random_state)


def build_romc(job: Job, clock: Clock) -> elfi.ROMC:
    model, graph = MODELS[job.task], elfi.ElfiModel()
    priors = []
    for index, centre in enumerate(model.centre):
        uniform = ("uniform", centre - model.scale, 2 * model.scale)
        family = ("norm", centre, model.scale) if model.in_logs else uniform
        # ELFI orders the parameters by name.
        priors.append(elfi.Prior(*family, model=graph, name=f"theta{index:02}"))
    simulator = elfi.Simulator(
        partial(simulate, job.task, clock),
        *priors,
        observed=model.encode(job.observed),
        name="simulator",
    )
    distance = elfi.Distance("euclidean", simulator, name="distance")
    return elfi.ROMC(distance, custom_optim_class=CountedProblem, parallelize=True)


def infer(job: Job, clock: Clock) -> tuple[np.ndarray, np.ndarray] | None:
    """Weighted draws, or None if time ran out."""
    romc = build_romc(job, clock)
    try:
        romc.solve_problems(clock.num_seeds, seed=job.seed)
        threshold = THRESHOLDS.get(job.task) or romc.compute_eps(SHARE_KEPT)
        romc.estimate_regions(threshold, fit_models=False)
        romc.sample(DRAWS_PER_REGION)
    except TimeoutError:
        return None
    return romc.samples.reshape(-1, romc.dim), romc.weights.ravel()


def measure(job: Job) -> tuple[np.ndarray | None, Measurement]:
    num_seeds = QUICK_SEEDS if job.quick else NUM_SEEDS
    clock = Clock(time.monotonic(), job.time_limit, num_seeds)
    weighted, seconds = timed(infer, job, clock)
    if weighted is None:
        note = f"stopped with {OPTIMISED.value} of {num_seeds} seeds optimised"
        return None, Measurement(
            seconds,
            EVALUATIONS.value,
            hit_limit=True,
            projected=clock.projected(),
            note=note,
        )
    points, weights = weighted
    draws, note = None, "no draw has any weight"
    if weights.any():
        weights = weights / weights.sum()
        chosen = np.random.default_rng(job.seed).choice(points, NUM_DRAWS, p=weights)
        draws, note = (
            MODELS[job.task].decode(chosen),
            f"ESS {1 / (weights @ weights):.0f}",
        )
    # ELFI compiles and keeps nothing, so a second run costs what the first did.
    return draws, Measurement(seconds, EVALUATIONS.value, seconds, note=note)


if __name__ == "__main__":
    multiprocessing.set_start_method("fork")
    serve(measure)
