"""sbibm's ten tasks as plain simulators, on one set of defaults and by sbibm's protocol.

Each task and route is sampled in a process of its own: keep the machine idle meanwhile.
Draws and scores are kept in the cache folder, and a second run does only what is missing.
Delete the folder when r2omc changes.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax.random as jr
import numpy as np

import r2omc
from r2omc import tasks
from r2omc.validation import c2st

# The best mean C2ST of any method after 10⁵ simulations (Lueckmann et al., 2021).
PUBLISHED = {
    "two_moons": 0.53,
    "slcp": 0.58,
    "slcp_distractors": 0.77,
    "bernoulli_glm": 0.52,
    "bernoulli_glm_raw": 0.55,
    "sir": 0.55,
    "lotka_volterra": 0.70,
}
ROUTES = ("default", "learned")
STAGES = ("sample", "score")

LEGEND = """\
- C2ST is the mean over observations {observations}, with up to {draws:,} draws a side.
- The default route reads the simulator's code, where sbibm's methods only call it. The
  learned route is `weighter=LearnedDensity()`, which is always approximate.
- sbibm's best is the published score after 10⁵ simulations, over ten observations.
- Both routes ask for {effective:,} effective draws. Distinct is the least share of draws
  that differ, and evaluations are the most for any observation.
- The first call includes building and compiling. A repeat call is the next observation."""


def parse_options(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    add, names = parser.add_argument, tasks.SBIBM_TASKS
    add("--data", type=Path, required=True, help="holds TASK/num_observation_N/")
    add("--tasks", nargs="+", choices=names, default=names, metavar="TASK")
    add("--observations", nargs="+", type=positive, default=[1, 2], metavar="N")
    add("--routes", nargs="+", choices=ROUTES, default=ROUTES)
    add("--stages", nargs="*", choices=STAGES, default=STAGES, help="none only prints")
    add("--draws", type=positive, default=10_000, help="for each side of the C2ST")
    add("--max-simulations", type=positive, help="for learning; default: R2OMC's own")
    add("--cache", type=Path, default=Path("results/sbibm"), metavar="FOLDER")
    add("--worker", nargs=2, help=argparse.SUPPRESS)
    return parser.parse_args(arguments)


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, but is {text}")
    return int(text)


def record_path(options, name, route, number):
    """The draws lie beside the record. Other settings get another folder."""
    folder = f"{route}_{options.draws}_draws"
    if route == "learned" and options.max_simulations:
        folder += f"_{options.max_simulations}_simulations"
    return options.cache / folder / f"{name}_{number}.json"


def write_record(path, record):
    """Atomically, so that an interrupted run leaves no half of one."""
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(record, indent=2))
    partial.replace(path)


def read_records(options, name, route):
    paths = {n: record_path(options, name, route, n) for n in options.observations}
    return {n: json.loads(p.read_text()) for n, p in paths.items() if p.exists()}


def unsampled(options, name, route):
    done = read_records(options, name, route)
    return [number for number in options.observations if number not in done]


def sample(options, name, route):
    """Infer each missing observation with one pipeline, so that only the first compiles."""
    task, pipeline = tasks.sbibm_task(name), None
    settings = {"effective_draws": options.draws, "quiet": True}
    if route == "learned":
        settings["weighter"] = r2omc.LearnedDensity()
        settings["max_simulations"] = options.max_simulations
    for number in unsampled(options, name, route):
        observed = tasks.read_sbibm(options.data, task, number).observed
        inference_key, draw_key = jr.split(jr.key(number))
        path = record_path(options, name, route, number)
        path.parent.mkdir(parents=True, exist_ok=True)
        first, started = pipeline is None, time.perf_counter()
        if first:
            pipeline = r2omc.R2OMC(task.simulator, task.prior, **settings)
        try:
            # The record keeps the warnings.
            with warnings.catch_warnings(
                action="ignore", category=r2omc.InferenceWarning
            ):
                posterior = pipeline(observed, key=inference_key)
                draws = np.asarray(posterior.sample(draw_key, options.draws))
        except r2omc.InferenceError as error:
            write_record(path, {"error": str(error)})
            continue
        seconds, found = time.perf_counter() - started, posterior.diagnostics
        if route == "learned" and found.likelihood != "learned density":
            raise RuntimeError(
                f"The answer came from {found.likelihood or found.path}."
            )
        np.save(path.with_suffix(".npy"), draws)
        record = {
            "first_call" if first else "repeat_call": seconds,
            "exact": bool(found.exact),
            "method": found.likelihood or "first pass",
            "warnings": found.warnings,
            "ess": float(posterior.ess),
            "distinct": len(np.unique(draws, axis=0)) / len(draws),
            "evaluations": int(found.simulator_evaluations),
        }
        write_record(path, record)
        progress(f"{name}, {route}, observation {number}: sampled in {seconds:.1f} s")


def sample_in_new_process(options, arguments, name, route):
    """Whether the worker ended well. Its errors go to standard error."""
    if not unsampled(options, name, route):
        return True
    command = [sys.executable, __file__, *arguments, "--worker", name, route]
    # A first call must compile, whatever cache the user has set up.
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.run(command, env=environment).returncode == 0


def score(options, name, route):
    for number, record in read_records(options, name, route).items():
        if "c2st" in record or "error" in record:
            continue
        path, started = record_path(options, name, route, number), time.perf_counter()
        reference = tasks.read_sbibm(
            options.data, tasks.sbibm_task(name), number
        ).reference
        record["c2st"] = c2st(reference, np.load(path.with_suffix(".npy")))
        write_record(path, record)
        progress(
            f"{name}, {route}, observation {number}: C2ST {record['c2st']:.3f}, "
            f"in {time.perf_counter() - started:.0f} s"
        )


def summarise(options, name, route):
    """The cells of one task and route, by column."""
    records = read_records(options, name, route).values()

    def values(field):
        return [record[field] for record in records if field in record]

    def cell(field, combine, form):
        return form.format(combine(values(field))) if values(field) else "–"

    notes, scored = [], len(values("c2st"))
    if 0 < scored < len(options.observations):
        notes.append(f"{scored} of {len(options.observations)} scored")
    if warned := sum(map(bool, values("warnings"))):
        notes.append(f"{warned} warned")
    if failed := len(values("error")):
        notes.append(f"{failed} failed")
    labels = ["exact" if exact else "approximate" for exact in values("exact")]
    remark = f" ({', '.join(notes)})" if notes else ""
    return {
        "C2ST": cell("c2st", np.mean, "{:.3f}") + remark,
        "Label": " or ".join(dict.fromkeys(labels)) or "–",
        "Method": " or ".join(dict.fromkeys(values("method"))) or "–",
        "First call": cell("first_call", np.median, "{:.1f} s"),
        "Repeat call": cell("repeat_call", np.median, "{:.2f} s"),
        "Distinct": cell("distinct", min, "{:.1%}"),
        "Evaluations": cell("evaluations", max, "{:,}"),
    }


def report(options):
    main_rows, learned_rows = [], []
    for name in options.tasks:
        default, learned = (summarise(options, name, route) for route in ROUTES)
        scores = {
            "C2ST": default.pop("C2ST"),
            "C2ST, learned": learned.pop("C2ST"),
            "sbibm's best": f"{PUBLISHED[name]:.2f}" if name in PUBLISHED else "–",
        }
        main_rows.append({"Task": name} | scores | default)
        del learned["Label"], learned["Method"]
        learned_rows.append({"Task, learned route": name} | learned)
    legend = LEGEND.format(
        observations=", ".join(map(str, options.observations)),
        draws=options.draws,
        effective=options.draws,
    )
    notes = "\n".join([legend, *complaints(options)])
    return "\n\n".join([table(main_rows), table(learned_rows), notes])


def complaints(options):
    """The first sentence of each warning and failure."""
    for name, route in itertools.product(options.tasks, ROUTES):
        for number, record in read_records(options, name, route).items():
            for text in [record["error"]] if "error" in record else record["warnings"]:
                yield f"- {name}, {route}, observation {number}: {text.split('. ')[0]}."


def table(rows):
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def progress(message):
    print(message, file=sys.stderr, flush=True)


def main(arguments):
    options = parse_options(arguments)
    if options.worker:
        sample(options, *options.worker)
        return 0
    try:
        for task in map(tasks.sbibm_task, options.tasks):
            for number in options.observations:
                tasks.read_sbibm(options.data, task, number)
    except r2omc.DataError as error:
        progress(f"error: {error}")
        return 2
    jobs = [(name, route) for route in options.routes for name in options.tasks]
    ended_well = []
    if "sample" in options.stages:
        ended_well = [sample_in_new_process(options, arguments, *job) for job in jobs]
    if "score" in options.stages:
        for job in jobs:
            score(options, *job)
    print(report(options))
    return int(not all(ended_well))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
