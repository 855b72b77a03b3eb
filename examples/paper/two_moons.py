"""sbibm's two moons: a posterior of two thin crescents."""

import common

from r2omc import tasks

# The paper reports about 0.5, without a bound, so both are held to the same one.
TARGETS = {"paper": 0.53, "default": 0.53}
OBSERVATIONS = 5

# 5,000 seeds is the middle of the paper's three budgets. The tolerance, a squared
# distance, is a radius of a third of a crescent's standard deviation.
PAPER = {"num_seeds": 5000, "keep_fraction": 1.0, "tolerance": 1e-5}


def main(argv=None):
    parser = common.parser(__doc__, draws=common.DRAWS, sbibm=True)
    args = parser.parse_args(argv)
    task = tasks.two_moons()
    cases = common.sbibm_cases(task, args, OBSERVATIONS)
    methods = common.pipelines(task, PAPER, args.method)
    results = common.compare("two moons", methods, cases, TARGETS, args)

    figure, (panels,) = common.panels(1, len(results), 4.0, sharex=True, sharey=True)
    for axes, result in zip(panels, results, strict=True):
        common.scatter(axes, cases[0][1], result.draws[0], result.method)
        axes.set_title(result.method)
    figure.supxlabel("The first data set. Grey: the reference", fontsize="medium")
    notes = [
        common.settings_note(PAPER),
        common.source_note(args),
        common.c2st_note(args),
    ]
    common.report("two_moons", args, [[r.row() for r in results]], notes, figure)
    return results


if __name__ == "__main__":
    main()
