"""What the driver and a worker exchange. Every environment imports this file."""

import json
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# C2ST is computed on this many draws a side, so every method is timed to this many.
NUM_DRAWS = 1000
# A repeat call is short and so is noisy: the median of this many is reported.
NUM_REPEATS = 3


@dataclass(frozen=True)
class Job:
    """One method on one data set. The worker enforces `time_limit`, in seconds."""

    method: str
    task: str
    observed: list
    seed: int
    quick: bool
    time_limit: float | None


@dataclass(frozen=True)
class Measurement:
    """Times are in seconds, from after the imports until the draws are in memory.

    `projected` estimates the first call of a method that stopped without a result.
    """

    first_call: float
    evaluations: int
    repeat_call: float | None = None
    new_data: float | None = None
    hit_limit: bool = False
    projected: float | None = None
    note: str = ""


def timed(function: Callable[..., T], *args: object) -> tuple[T, float]:
    start = time.perf_counter()
    result = function(*args)
    return result, time.perf_counter() - start


def median_time(function: Callable[[int], object], seed: int) -> float:
    """The median time of `function` over the seeds that follow `seed`."""
    seeds = range(seed + 1, seed + 1 + NUM_REPEATS)
    return float(np.median([timed(function, each)[1] for each in seeds]))


def peak_megabytes() -> float:
    """The largest resident size of this process so far, imports included."""
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux, getrusage would report the driver's size: it survives exec.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def serve(measure: Callable[[Job], tuple[np.ndarray | None, Measurement]]) -> None:
    """Run the job in the folder named on the command line, and answer there."""
    folder = Path(sys.argv[1])
    draws, measurement = measure(Job(**json.loads((folder / "job.json").read_text())))
    if draws is not None:
        np.save(folder / "draws.npy", draws)
    answer = asdict(measurement) | {"megabytes": peak_megabytes()}
    (folder / "answer.json").write_text(json.dumps(answer))
