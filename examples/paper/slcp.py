"""sbibm's SLCP: four independent observations, with and without distractors."""

import common
from tqdm import tqdm

from r2omc import tasks

TARGETS = {"paper": 0.8, "authors": 0.8, "default": 0.53}
OBSERVATIONS = 5
DRAWS = 200  # A side, as in the authors' script.
PAIRS = ((0, 1), (2, 3))  # The means, and the scales whose signs give four modes.
LIMITS = (-3, 3)

# A draw has weight only if it matches all four observations, which about one in a
# hundred does. Weighting costs seeds × draws, and draws are what is short. The paper
# quotes distances of 1 for one observation and 5 for all, and ε lies between them.
PAPER = {
    "num_seeds": 250,
    "num_draws": 2**18,
    "keep_fraction": 1.0,
    "tolerance": 2.0,
    "max_line_steps": 20,
    "refinements": 2,
}
FEW_DRAWS = 2**14  # Enough for a single observation, and for a quick run.

# The authors' script. It finds its boxes by a line search whose ε is the distance at
# 0.1 from the optima. Its weights never read the boxes, so these just reach that far.
SCRIPT = {
    "num_seeds": 30_000,
    "keep_fraction": 0.035,
    "keep_inside_prior": True,
    "learning_rate": 0.01,
    "num_steps": 200,
    "restart_every": 10,
    "half_width": 0.1,
    "num_draws": 4000,
}
# The script counts a mean square under 1, over two outputs. Their library is softer.
COUNTS = {
    "authors": {"weights": "hard count", "count_scale": 2.0},
    "authors, soft count": {"weights": "soft count"},
}
QUICK_SCRIPT = {"num_seeds": 3000, "keep_fraction": 0.15, "num_draws": 1800}


def by_observation(task, case, results):
    """What each observation allows by itself, and then what all of them allow."""
    observed, reference = case
    pipeline = common.pipelines(task, PAPER | {"num_draws": FEW_DRAWS})["paper"]
    columns = []
    for index, row in enumerate(tqdm(observed, "each observation", leave=False), 1):
        draws = common.sample(common.quietly(pipeline, row), len(reference))
        columns.append((f"observation {index}", "paper", draws))
    columns += [("all four", result.method, result.draws[0]) for result in results]

    figure, panels = common.panels(len(PAIRS), len(columns), 2.4)
    for column, (title, method, draws) in zip(panels.T, columns, strict=True):
        column[0].set_title(f"{title}: {method}", fontsize="medium")
        for axes, pair in zip(column, PAIRS, strict=True):
            common.scatter(axes, reference, draws, method, pair)
            axes.set(xlim=LIMITS, ylim=LIMITS)
    figure.supxlabel("Grey: the reference, given all four", fontsize="medium")
    return figure


def main(argv=None):
    parser = common.parser(
        __doc__, draws=DRAWS, sbibm=True, methods=common.WITH_AUTHORS
    )
    args = parser.parse_args(argv)
    script = SCRIPT | (QUICK_SCRIPT if args.quick else {})
    script["num_resampled"] = min(common.num_draws(args), script["num_draws"])
    authors = {method: script | count for method, count in COUNTS.items()}
    settings = PAPER | {"num_draws": FEW_DRAWS} if args.quick else PAPER
    results = []
    for distractors in tqdm([False] if args.quick else [False, True], "SLCP"):
        task = tasks.slcp(distractors=distractors)
        cases = common.sbibm_cases(task, args, OBSERVATIONS)
        name = "SLCP, distractors" if distractors else "SLCP"
        methods = common.pipelines(task, settings, args.method, authors)
        results += common.compare(name, methods, cases, TARGETS, args)
        if not distractors:
            figure = by_observation(task, cases[0], results)
    notes = [
        common.settings_note(settings, authors) + " The paper reports 0.7 to 0.8.",
        common.source_note(args),
        common.c2st_note(args),
    ]
    common.report("slcp", args, [[r.row() for r in results]], notes, figure)
    return results


if __name__ == "__main__":
    main()
