"""Simulation-based calibration on the Lotka-Volterra predator-prey model."""

import common
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy.stats import binom, chisquare
from tqdm import tqdm

import r2omc
from r2omc import tasks, validation

NAMES = ("α", "β", "γ", "δ")
REPETITIONS, QUICK_REPETITIONS = 150, 20
QUICK_PARTICLES = 512
LEVELS = (0.5, 0.9, 0.95)
SIGNIFICANCE = 0.01
MOST_SECONDS = 120
NUM_DRAWS = 99
PRIOR_SD = 0.5  # Of each log rate.

# The paper gives only its budget, 1,000 seeds, which would take several minutes here.
# Log counts and log rates even out the scales. Many runs of Adam stop far from the
# data, so few seeds are kept: the worst of them sets ε.
PAPER = {
    "num_seeds": 128,
    "num_draws": 512,
    "num_steps": 100,
    "keep_fraction": 0.125,
    "unconstrained": True,
}

# The authors' script keeps 5% of the seeds for boxes that it never uses, and saves all
# the optima. The paper's table ranks the truth among the best 100 of them.
SCRIPT = {
    "num_seeds": 1000,
    "learning_rate": 0.001,
    "num_steps": 80,
    "restart_every": 10,
    "weights": "optima",
    "keep_inside_prior": True,
    "mask": r2omc.NoMask(),
}
AUTHORS = {
    "authors": SCRIPT | {"keep_fraction": 0.1},
    "authors, best 5%": SCRIPT | {"keep_fraction": 0.05},
}
QUICK_AUTHORS = {"authors": SCRIPT | {"num_seeds": 100, "keep_fraction": 0.1}}


def band(count, level):
    """The binomial range of one coverage, with Bonferroni's correction over all."""
    confidence = 1 - SIGNIFICANCE / (len(NAMES) * len(LEVELS))
    return np.array(binom.interval(confidence, count, level)) / count


def coverage(result, levels):
    """With a row for each level. It is NaN if every repetition failed."""
    if result.failed.all():
        return np.full((len(levels), len(NAMES)), np.nan)
    return result.coverage(levels)


def is_covered(result):
    low, high = band(max(len(result.ranks), 1), np.array(LEVELS)[:, None])
    shares = coverage(result, LEVELS)
    return bool(np.all((low <= shares) & (shares <= high)))


def p_by_rank(ranks, num_draws):
    """The paper's test: χ² with a bin for each rank."""
    if not len(ranks):
        return np.nan
    return chisquare(np.bincount(ranks, minlength=num_draws + 1)).pvalue


def widths(result):
    """The median sd of each log rate, over the prior's. Ranks cannot see a vague one."""
    if result.failed.all():
        return np.full(len(NAMES), np.nan)
    return (
        np.median(np.log(result.draws[~result.failed]).std(axis=1), axis=0) / PRIOR_SD
    )


def overall_row(method, result, seconds, first, repeat):
    causes = [f"{common.cause(text)} ({count})" for text, count in result.messages]
    tally = f"{result.num_failed} failed, {result.num_doubtful} doubtful"
    return {
        "Method": method,
        "Bonferroni p": f"{result.p_value:.2g}",
        "Uniform ranks": common.verdict(
            f"p > {SIGNIFICANCE}", result.p_value > SIGNIFICANCE
        ),
        "Coverage": common.verdict("in range", is_covered(result)),
        "Total (s)": common.number(seconds, 0),
        "Time": common.verdict(f"< {MOST_SECONDS} s", seconds < MOST_SECONDS),
        "First call (s)": common.number(first, 1),
        "Repeat call (s)": common.number(repeat),
        "Status": "; ".join([tally, *causes]),
    }


def parameter_rows(method, result):
    shares, width = coverage(result, LEVELS), widths(result)
    for index, name in enumerate(NAMES):
        row = {
            "Method": method,
            "Parameter": name,
            "χ² p": f"{result.p_values[index]:.2g}",
            "χ² p, a bin for each rank": (
                f"{p_by_rank(result.ranks[:, index], result.num_draws):.2g}"
            ),
            "sd / prior sd": common.number(width[index], 3),
        }
        for level, share in zip(LEVELS, shares[:, index], strict=True):
            low, high = band(max(len(result.ranks), 1), level)
            cell = f"{common.number(share)} ({low:.2f} to {high:.2f})"
            row[f"{level:.0%} coverage (range)"] = cell
        yield row


def draw(results):
    figure, (panels,) = common.panels(1, len(results), 4.0, sharey=True)
    levels = np.linspace(0, 1, 101)
    for axes, (method, result) in zip(panels, results.items(), strict=True):
        low, high = band(max(len(result.ranks), 1), levels)
        axes.fill_between(levels, low, high, color="0.88", label="binomial range")
        axes.plot(levels, coverage(result, levels), label=NAMES)
        axes.axline((0, 0), (1, 1), c="black", ls="--", lw=0.8)
        title = f"{method}: {len(result.ranks)} ranked, {result.num_failed} failed"
        axes.set(title=title, xlabel="credible level", xlim=(0, 1), ylim=(0, 1))
    panels[0].set_ylabel("coverage")
    panels[-1].legend()
    return figure


def main(argv=None):
    parser = common.parser(__doc__, methods=common.WITH_AUTHORS)
    parser.add_argument("--repetitions", type=common.count, default=REPETITIONS)
    args = parser.parse_args(argv)
    repetitions = QUICK_REPETITIONS if args.quick else args.repetitions
    task = tasks.lotka_volterra()
    in_logs = {"distance": r2omc.SquaredEuclidean(summary=jnp.log)}
    authors = QUICK_AUTHORS if args.quick else AUTHORS
    methods = common.pipelines(task, PAPER | in_logs, args.method, authors)
    if args.quick and "default" in methods:
        proposal = r2omc.TemperedProposal(QUICK_PARTICLES)
        methods["default"] = r2omc.R2OMC(task.simulator, task.prior, proposal=proposal)

    key = jr.key(common.DATA_KEY)
    observed = task.observe(key)[1]
    results, overall, by_parameter = {}, [], []
    for method, pipeline in tqdm(methods.items(), f"{repetitions} repetitions each"):
        sizes = {"num_repetitions": repetitions, "num_draws": NUM_DRAWS}
        if settings := authors.get(method):  # Each kept optimum, once.
            sizes["num_draws"] = round(
                settings["num_seeds"] * settings["keep_fraction"]
            )
        result, seconds = common.timed(validation.calibrate, pipeline, key, **sizes)
        # A plain call compiles anew, which a quick run spares itself.
        calls = [
            np.nan if args.quick else common.timed(pipeline, observed)[1]
            for _ in ("first", "repeat")
        ]
        results[method] = result
        overall.append(overall_row(method, result, seconds, *calls))
        by_parameter += parameter_rows(method, result)
    notes = [
        common.settings_note(
            PAPER | {"distance": "SquaredEuclidean(summary=jnp.log)"}, authors
        ),
        f"{repetitions} repetitions; failed ones are counted, not ranked. Calibrated "
        f"posteriors stay inside all their ranges {1 - SIGNIFICANCE:.0%} of the time. "
        "The total includes compiling, and the calls are for one data set. The paper "
        "reports p > 0.54 for each parameter, and coverage near nominal.",
    ]
    common.report("lotka_volterra", args, [overall, by_parameter], notes, draw(results))
    return results


if __name__ == "__main__":
    main()
