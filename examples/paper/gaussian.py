"""The Gaussian benchmark: four simulators at D = 2 to 20, and the default at D=100."""

import itertools

import common
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from r2omc import tasks

DISTRACTORS = 18
# The number of modes and of distractors.
SIMULATORS = {
    "one mode": (1, 0),
    "one mode, distractors": (1, DISTRACTORS),
    "two modes": (2, 0),
    "two modes, distractors": (2, DISTRACTORS),
}
HARDEST = "two modes, distractors"
DIMS = (2, 5, 10, 15, 20)
LARGE_DIM = 100
TARGETS = {"paper": 0.75, "default": 0.55}
DRAWS = 500  # Half the paper's number, because 41 classifier tests dominate the run.

# The paper keeps all of 1,000 seeds and draws twice from each region. So few draws
# need boxes in the weights, since a ball fills only a sixth of its box at D=5.
PAPER = {
    "num_seeds": 1000,
    "keep_fraction": 1.0,
    "learning_rate": 0.1,
    "num_draws": 2000,
    "boxes_stand_in": True,
}


def run(name, dim, args):
    modes, distractors = SIMULATORS[name]
    task = tasks.gaussian(dim, modes=modes, distractors=distractors)
    methods = common.pipelines(task, PAPER, args.method)
    if dim not in DIMS:
        methods.pop("paper", None)
    case = common.case(task, jnp.zeros(dim + distractors), args)
    return common.compare(f"{name}, D={dim}", methods, [case], TARGETS, args)


def frontier(results):
    """The time to a successful posterior against D, above the scores themselves."""
    names = list(dict.fromkeys(name for name, _ in results))
    figure, panels = common.panels(2, len(names), 3.4, sharex=True, sharey="row")
    ticks = sorted({dim for _, dim in results})
    for name, (upper, lower) in zip(names, panels.T, strict=True):
        for method, target in TARGETS.items():
            found = {
                dim: result
                for (simulator, dim), pair in results.items()
                for result in pair
                if (simulator, result.method) == (name, method)
            }
            if not found:
                continue
            dims = np.array(list(found))
            scores, first, repeat = np.transpose(
                [(r.c2st, r.first, r.repeat) for r in found.values()]
            )
            success = scores <= TARGETS["paper"]
            colour = common.COLOURS[method]
            for call, seconds, style in (
                ("first", first, "^--"),
                ("repeat", repeat, "o-"),
            ):
                shown = np.where(success, seconds, np.nan)
                upper.plot(dims, shown, style, c=colour, label=f"{method}, {call}")
            upper.plot(dims[~success], first[~success], "x", c=colour)
            lower.plot(dims, scores, "o-", c=colour)
            lower.axhline(target, c=colour, ls=":", label=f"target, {method}")
        upper.set(title=name, xscale="log", yscale="log")
        lower.set(xlabel="parameters, D", ylim=(0.4, 1))
        lower.set_xticks(ticks, map(str, ticks))
        lower.set_xticks([], minor=True)
    panels[0, 0].set_ylabel(f"seconds to C2ST ≤ {TARGETS['paper']} (×: not reached)")
    panels[1, 0].set_ylabel("C2ST")
    for axes in panels[:, 0]:
        axes.legend(fontsize="small")
    return figure


def main(argv=None):
    args = common.parser(__doc__, draws=DRAWS).parse_args(argv)
    cells = [*itertools.product(SIMULATORS, DIMS), (HARDEST, LARGE_DIM)]
    if args.quick:
        cells = [(HARDEST, DIMS[0])]
    by_cell = {cell: run(*cell, args) for cell in tqdm(cells, "gaussian")}
    results = list(itertools.chain(*by_cell.values()))
    notes = [common.settings_note(PAPER), common.c2st_note(args)]
    rows = [result.row() for result in results]
    common.report("gaussian", args, [rows], notes, frontier(by_cell))
    return results


if __name__ == "__main__":
    main()
