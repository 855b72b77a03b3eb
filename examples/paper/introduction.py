"""The introductory example: two Gaussian modes, then distractors, then D=10."""

import common
import jax.numpy as jnp
from gaussian import DISTRACTORS, PAPER
from tqdm import tqdm

from r2omc import tasks

# The number of parameters and of distractors.
VARIANTS = {"simple": (2, 0), "distractors": (2, DISTRACTORS), "D=10": (10, 0)}
# The paper calls its scores near-optimal, and counts a run below 0.65 as a success.
TARGETS = {"paper": 0.65, "default": 0.53}


def main(argv=None):
    args = common.parser(__doc__, draws=common.DRAWS).parse_args(argv)
    names = ["distractors"] if args.quick else list(VARIANTS)
    rows = 1 if args.method else len(common.METHODS)
    figure, panels = common.panels(rows, len(names), sharex=True, sharey=True)
    results = []
    for name, column in zip(tqdm(names, "introduction"), panels.T, strict=True):
        dim, distractors = VARIANTS[name]
        task = tasks.gaussian(dim, modes=2, distractors=distractors)
        case = common.case(task, jnp.zeros(dim + distractors), args)
        pair = common.compare(
            name, common.pipelines(task, PAPER, args.method), [case], TARGETS, args
        )
        for axes, result in zip(column, pair, strict=True):
            common.scatter(axes, case[1], result.draws[0], result.method)
            axes.set_title(f"{name}: {result.method}")
        results += pair
    figure.supxlabel("Grey: the exact posterior", fontsize="medium")
    notes = [common.settings_note(PAPER), common.c2st_note(args)]
    common.report("introduction", args, [[r.row() for r in results]], notes, figure)
    return results


if __name__ == "__main__":
    main()
