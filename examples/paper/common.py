"""What the experiments share: their options, timed runs, scores and reports."""

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.random as jr
import joblib
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import r2omc
from r2omc import tasks, validation

METHODS = ("paper", "default")
WITH_AUTHORS = ("paper", "authors", "default")
DRAWS = 1000  # A side, for C2ST, as in the paper.
QUICK_DRAWS = 100
COLOURS = {
    "reference": "0.65",
    "paper": "tab:orange",
    "authors": "tab:green",
    "default": "tab:blue",
}
REFERENCE_KEY, SAMPLE_KEY, DATA_KEY = range(1, 4)


def parser(description, *, draws=None, sbibm=False, methods=METHODS):
    """The common options. `draws` is the default size of a script's C2ST."""
    result = argparse.ArgumentParser(description=description)
    add = result.add_argument
    add("--quick", action="store_true", help="a small run that only checks the script")
    add("--output", type=Path, default="results", help="folder for table and figure")
    add("--method", choices=methods, help="run only this one")
    if draws:
        add("--draws", type=count, default=draws, help="draws a side for C2ST")
    if sbibm:
        add("--sbibm", type=Path, metavar="FOLDER", help="use sbibm's observations")
        add("--observations", type=count, help="the number of data sets")
    return result


def count(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def num_draws(args):
    return QUICK_DRAWS if args.quick else args.draws


def case(task, observed, args):
    """A data set, with draws from its exact posterior."""
    return observed, task.reference(observed, jr.key(REFERENCE_KEY), num_draws(args))


def sbibm_cases(task, args, usual_count):
    """sbibm's data sets if `--sbibm` names a folder, and simulated ones otherwise."""
    numbers = range(1, 1 + (args.observations or (1 if args.quick else usual_count)))
    if args.sbibm is None:
        keys = (jr.fold_in(jr.key(DATA_KEY), number) for number in numbers)
        return [case(task, task.observe(key)[1], args) for key in keys]
    try:
        found = [tasks.read_sbibm(args.sbibm, task, number) for number in numbers]
    except r2omc.DataError as error:
        raise SystemExit(f"--sbibm: {error}") from None
    return [(one.observed, one.reference[: num_draws(args)]) for one in found]


def source_note(args):
    if args.sbibm is None:
        return "The data are simulated from the prior, with `r2omc.tasks`' references."
    return "The data and the references are sbibm's (Lueckmann et al., 2021)."


def family(method):
    """The name before the comma, by which a variant is chosen, coloured and judged."""
    return method.split(",")[0]


def pipelines(task, settings, only=None, authors=None):
    """The preset with the printed `settings`, then with each of `authors`, and ours."""
    presets = {"paper": settings} | (authors or {})
    found = {
        method: r2omc.R2OMC.paper(task.simulator, task.prior, **arguments)
        for method, arguments in presets.items()
    }
    found["default"] = r2omc.R2OMC(task.simulator, task.prior)
    return {name: found[name] for name in found if only in (None, family(name))}


def settings_note(settings, authors=None):
    notes = []
    for method, arguments in ({"paper": settings} | (authors or {})).items():
        listed = ", ".join(f"{name}={value}" for name, value in arguments.items())
        notes.append(f"{method}: `R2OMC.paper(..., {listed})`.")
    return " ".join([*notes, "default: `R2OMC`, with no settings."])


def quietly(function, *args, **kwargs):
    """Call without inference warnings, which the tables report instead."""
    with warnings.catch_warnings(action="ignore", category=r2omc.InferenceWarning):
        return function(*args, **kwargs)


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = jax.block_until_ready(quietly(function, *args, **kwargs))
    return result, time.perf_counter() - start


def sample(posterior, count):
    """Equally weighted draws, or None if inference failed."""
    if not posterior.ok:
        return None
    return np.asarray(quietly(posterior.sample, jr.key(SAMPLE_KEY), count))


def cause(message):
    """The first sentence of an error or a warning. The remedy follows it."""
    return message.split(". ")[0].rstrip(".")


def status(*posteriors):
    found = []
    for diagnostics in (posterior.diagnostics for posterior in posteriors):
        if diagnostics.error:
            found.append(f"failed: {cause(diagnostics.error)}")
        found += [f"doubtful: {cause(text)}" for text in diagnostics.warnings]
    return "; ".join(dict.fromkeys(found)) or "ok"


def verdict(target, met):
    return f"{target}: {'met' if met else 'missed'}"


def number(value, digits=2):
    return "–" if np.isnan(value) else f"{value:.{digits}f}"


@dataclass(frozen=True)
class Result:
    """One method on one problem. A failed data set has no draws and a NaN score."""

    problem: str
    method: str
    target: float
    scores: list[float]
    draws: list[np.ndarray | None]
    ess: float
    first: float
    repeat: float
    status: str

    @property
    def c2st(self):
        return float(np.mean(self.scores))

    def row(self):
        score = number(self.c2st, 3)
        if len(self.scores) > 1:
            score += f" ({', '.join(map(number, self.scores))})"
        return {
            "Problem": self.problem,
            "Method": self.method,
            "C2ST": score,
            "Target": verdict(f"≤ {self.target}", self.c2st <= self.target),
            "Least ESS": f"{self.ess:,.0f}",
            "First call (s)": number(self.first, 1),
            "Repeat call (s)": number(self.repeat),
            "Status": self.status,
        }


def compare(problem, methods, cases, targets, args):
    """Time each method, and score it on each pair of data and reference draws."""
    results = []
    for method, pipeline in methods.items():
        posteriors, seconds, draws, scores = [], [], [], []
        for observed, reference in tqdm(cases, f"{problem}: {method}", leave=False):
            posterior, elapsed = timed(pipeline, observed)
            posteriors.append(posterior)
            seconds.append(elapsed)
            draws.append(sample(posterior, len(reference)))
            scores.append(_score(reference, draws[-1], args))
        first, *later = seconds
        repeat = np.mean(later or timed(pipeline, cases[0][0])[1])
        ess = min(float(posterior.ess) for posterior in posteriors)
        measured = scores, draws, ess, first, repeat, status(*posteriors)
        results.append(Result(problem, method, targets[family(method)], *measured))
    return results


def _score(reference, draws, args):
    if draws is None:
        return np.nan
    # The classifier costs more than the inference, so its folds train in parallel.
    with joblib.parallel_config(n_jobs=1 if args.quick else -1):
        return validation.c2st(reference, draws)


def c2st_note(args):
    return (
        f"C2ST is sbibm's test on {num_draws(args):,} draws a side, with one seed for "
        "each data set; 0.5 is perfect. The first call includes compiling."
    )


def panels(rows, columns, size=3.0, **options):
    figure = Figure((size * columns, size * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def scatter(axes, reference, draws, method, pair=(0, 1)):
    """Two parameters of a method's draws, over the reference's in grey."""
    for name, points in (("reference", reference), (method, draws)):
        if points is not None:
            x, y = np.asarray(points)[:, list(pair)].T
            axes.scatter(x, y, s=5, c=COLOURS[family(name)], alpha=0.6, linewidths=0)
    if draws is None:
        mark_failed(axes)
    axes.set(xlabel=rf"$\theta_{pair[0] + 1}$", ylabel=rf"$\theta_{pair[1] + 1}$")


def mark_failed(axes):
    axes.text(
        0.5, 0.5, "failed", color="tab:red", ha="center", transform=axes.transAxes
    )


def markdown(rows):
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def report(name, args, tables, notes, figure):
    """Print the tables and the notes, and save them with the figure."""
    text = "\n\n".join([*map(markdown, tables), *notes])
    args.output.mkdir(parents=True, exist_ok=True)
    # A quick run must not overwrite a full one.
    stem = args.output / (f"{name}_quick" if args.quick else name)
    stem.with_suffix(".md").write_text(text + "\n", encoding="utf-8")
    figure.savefig(stem.with_suffix(".png"), dpi=130)
    print(text)
