"""Run r2omc beside sbi, ELFI and NumPyro, and print accuracy, time and memory.

`nox -s peers -- [options]` builds the peers' environments and runs this script. The
methods run one after another, each in a new process: keep the machine otherwise idle.
"""

import argparse
import json
import math
import os
import platform
import sys
from pathlib import Path

import jax.random as jr
import numpy as np
from jax_models import TASKS
from methods import HERE, METHODS, WorkerError, run_worker
from protocol import NUM_DRAWS, Job
from report import render

import r2omc
from r2omc.tasks import read_sbibm
from r2omc.validation import c2st

NOX_ENVIRONMENTS = HERE.parents[2] / ".nox"
# A quick run only shows that everything works, so its scores may be rough.
QUICK_DRAWS = 100
QUICK_TIME_LIMIT = 5.0
# A first call of under this many seconds is noisy, so it is the median of this many.
SHORT_RUN, TRIALS = 20.0, 9


def parse_options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    limits = ", ".join(
        f"{name} {each.time_limit}" for name, each in METHODS.items() if each.time_limit
    )
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--sbibm", type=Path, metavar="FOLDER", help="use sbibm's first observations")
    add("--quick", action="store_true", help="tiny budgets, to check the set-up")
    add("--time-limit", type=float, metavar="SECONDS", help=f"default: {limits}")
    add("--trials", type=int, default=TRIALS, help="processes for each short run")
    add("--resume", action="store_true", help="keep the output's finished rows")
    add("--seed", type=int, default=0, help="for own observations and for each method")
    add("--output", type=Path, help="default: results/peers[_quick].json")
    add("--environments", type=Path, default=NOX_ENVIRONMENTS, help="nox's folder")
    options = parser.parse_args(arguments)
    if options.time_limit is not None and not 0 < options.time_limit < math.inf:
        parser.error("--time-limit must be a positive number of seconds")
    if options.trials < 1:
        parser.error("--trials must be at least 1")
    if options.seed < 0:
        parser.error("--seed must not be negative")
    for name in options.methods:
        if not (python := METHODS[name].python(options.environments)).exists():
            parser.error(
                f"{name} needs {python}. Build it with `nox -s "
                f"{METHODS[name].environment}`, or leave it out of --methods."
            )
    name = "peers_quick.json" if options.quick else "peers.json"
    options.output = options.output or Path("results") / name
    return options


def load_case(name: str, options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """The observed data, and the draws from the true posterior to score against."""
    task, count = TASKS[name](), QUICK_DRAWS if options.quick else NUM_DRAWS
    data_key, reference_key = jr.split(jr.key(options.seed))
    if options.sbibm and name != "gaussian":
        _, observed, reference = read_sbibm(options.sbibm, task)
        return np.asarray(observed), np.asarray(reference[:count])
    observed = np.asarray(task.observe(data_key)[1])
    if name == "gaussian":
        # The paper's observation, which puts both modes inside the prior.
        observed = np.zeros_like(observed)
    return observed, np.asarray(task.reference(observed, reference_key, count))


def time_limit(method: str, options: argparse.Namespace) -> float | None:
    usual = METHODS[method].time_limit
    if usual is None:
        return None
    return options.time_limit or (QUICK_TIME_LIMIT if options.quick else usual)


def run_in_turn(jobs: list[Job], trials: int, environments: Path) -> dict[str, list]:
    """Each method's answers. Short runs alternate, so that a slow spell hits them alike.

    A method that fails ends its answers with the error, and the others still run.
    """
    answers: dict[str, list] = {job.method: [] for job in jobs}
    for trial in range(1, trials + 1):
        for job in jobs:
            earlier = answers[job.method]
            if earlier and not is_short(earlier[-1][1]):
                continue
            progress(f"{job.task}: {job.method}, trial {trial}")
            try:
                draws, measured = run_worker(job, environments)
            except WorkerError as error:
                draws, measured = None, {"error": str(error)}
            progress(measured.get("error") or f"  {measured['first_call']:.1f} s")
            earlier.append((draws, measured))
    return answers


def is_short(measured: dict) -> bool:
    return measured.get("first_call", math.inf) < SHORT_RUN


def score(job: Job, answers: list, reference: np.ndarray) -> dict:
    """One row of results. The trials share a seed, so only their times differ."""
    draws, measured = answers[-1]
    row = {"task": job.task, "method": job.method, "time_limit": job.time_limit}
    row |= measured
    if "error" in row:
        return row
    row["trials"] = [each["first_call"] for _, each in answers]
    for name in ("first_call", "repeat_call"):
        times = [each[name] for _, each in answers if each[name] is not None]
        row[name] = float(np.median(times)) if times else None
    if draws is None:
        return row | {"c2st": None}
    if not np.isfinite(draws).all():
        return row | {"error": "some draws are not finite"}
    count = min(len(reference), len(draws))
    return row | {"c2st": float(c2st(reference[:count], draws[:count]))}


def finished_rows(options: argparse.Namespace, setting: dict) -> list[dict]:
    """With --resume, the rows that an earlier run of the same setting completed."""
    if not (options.resume and options.output.exists()):
        return []
    earlier = json.loads(options.output.read_text())
    rows = earlier.pop("rows")
    if earlier != setting:
        raise SystemExit(f"Cannot resume {options.output}, which is from {earlier}.")
    return [row for row in rows if "error" not in row]


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def main(arguments: list[str] | None = None) -> int:
    options = parse_options(arguments)
    progress("Preparing the observations and their reference posteriors")
    try:
        cases = {name: load_case(name, options) for name in options.tasks}
    except r2omc.DataError as error:
        progress(f"error: {error}")
        return 2
    setting = {
        "machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
        "observations": "sbibm" if options.sbibm else "own",
        "seed": options.seed,
        "quick": options.quick,
    }
    options.output.parent.mkdir(parents=True, exist_ok=True)
    rows, methods = finished_rows(options, setting), dict.fromkeys(options.methods)
    for task, (observed, reference) in cases.items():
        case = task, observed.tolist(), options.seed, options.quick
        done = {row["method"] for row in rows if row["task"] == task}
        jobs = [
            Job(name, *case, time_limit(name, options))
            for name in methods
            if name not in done
        ]
        trials = 1 if options.quick else options.trials
        answers = run_in_turn(jobs, trials, options.environments)
        rows += [score(job, answers[job.method], reference) for job in jobs]
        rows.sort(key=lambda row: list(TASKS).index(row["task"]))
        options.output.write_text(json.dumps(setting | {"rows": rows}, indent=2))
    print(", ".join(f"{key}: {value}" for key, value in setting.items()), end="\n\n")
    print(render(rows))
    progress(f"Saved {options.output}")
    return int(any("error" in row for row in rows))


if __name__ == "__main__":
    sys.exit(main())
