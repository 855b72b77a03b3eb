"""Simulation-based calibration of given draws."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from .._backend.promotion import standard_promotion
from .._types import checks_arguments
from . import _ranks
from ._table import is_numbers, require_concrete

_ROWS = 20  # A summary of more parameters lists only the worst.
_LEVELS = (0.5, 0.9)  # One level for the posterior's middle and one for its tails.


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration:
    """The result of simulation-based calibration, as from `calibrate` or `sbc`.

    Attributes:
        names: The name of each scalar parameter.
        ranks: The number of draws below the truth, from 0 to `num_draws`. There is a
            row for each repetition that did not fail, and a column for each parameter.
        num_draws: The posterior draws in each repetition.
        chi_square: Each parameter's χ² statistic against uniform ranks.
        p_values: Their p-values. NaN if too few repetitions succeeded.
        failed: For each repetition, whether it gave no posterior.
        doubtful: For each repetition, whether its posterior came with a warning. These
            are ranked like the others.
        messages: Each error or warning, with the number of repetitions that had it.
        truths: The true parameters of all repetitions.
        draws: The draws of all repetitions, NaN where one failed.
    """

    names: tuple[str, ...]
    ranks: Int[np.ndarray, "ranked columns"]
    num_draws: int
    chi_square: Float[np.ndarray, " columns"]
    p_values: Float[np.ndarray, " columns"]
    failed: Bool[np.ndarray, " repetitions"]
    doubtful: Bool[np.ndarray, " repetitions"]
    messages: tuple[tuple[str, int], ...]
    truths: PyTree
    draws: PyTree

    @property
    def num_failed(self) -> int:
        """The number of repetitions that gave no posterior."""
        return int(self.failed.sum())

    @property
    def num_doubtful(self) -> int:
        """The number of repetitions whose posterior came with a warning."""
        return int(self.doubtful.sum())

    @property
    def p_value(self) -> float:
        """One p-value for all parameters: the least, with Bonferroni's correction."""
        return float(np.minimum(self.p_values.min() * len(self.names), 1))

    @checks_arguments
    def coverage(
        self, level: _ranks.Levels = 0.9
    ) -> Float[np.ndarray, "*levels columns"]:
        """How often each parameter's central credible interval held the truth.

        Args:
            level: The interval's probability, or an array of them.

        Returns:
            Shares with the axes of `level` first and the parameters last. A share below
            `level` means that the posterior is too narrow or misplaced.
        """
        half = _ranks.read_level(level) / 2
        upper = _ranks.share_below(self.ranks, self.num_draws, 0.5 + half)
        return upper - _ranks.share_below(self.ranks, self.num_draws, 0.5 - half)

    def summary(self) -> str:
        """A table of each parameter's test and coverage, and what went wrong."""
        shown = np.sort(np.argsort(self.p_values, kind="stable")[:_ROWS])
        width = max(len(self.names[index]) for index in shown)
        coverage = self.coverage(_LEVELS)

        def line(name: str, *cells: str) -> str:
            return name.ljust(width) + "".join(cell.rjust(10) for cell in cells)

        lines = [line("", "chi2", "p", *(f"in {level:.0%}" for level in _LEVELS))]
        for index in shown:
            test = f"{self.chi_square[index]:.1f}", f"{self.p_values[index]:.2g}"
            shares = (f"{share:.1%}" for share in coverage[:, index])
            lines.append(line(self.names[index], *test, *shares))
        if len(self.names) > _ROWS:
            lines.append(f"... and {len(self.names) - _ROWS:,} more, with larger p")
        return "\n".join(
            [
                *lines,
                "",
                f"SBC          {_ranks.verdict(self.p_value)}",
                f"repetitions  {len(self.failed):,} of {self.num_draws:,} draws each, "
                f"{self.num_failed:,} failed, {self.num_doubtful:,} doubtful",
                *(f"{f'in {count:,}':<13}{text}" for text, count in self.messages),
            ]
        )

    def __repr__(self) -> str:
        return self.summary()


def rank_test(truths: PyTree, draws: PyTree, key: object) -> Calibration:
    """`sbc`, without its warning."""
    truths, draws = _ranks.matched(truths, draws)
    read = _ranks.read_repetitions(truths, draws)
    ranks = _ranks.rank(read.truths, read.draws, _ranks.generator(key))
    chi_square, p_values = _ranks.chi_square_test(ranks, read.draws.shape[1])
    count = int(read.failed.sum())
    return Calibration(
        names=read.names,
        ranks=ranks,
        num_draws=read.draws.shape[1],
        chi_square=chi_square,
        p_values=p_values,
        failed=read.failed,
        doubtful=_ranks.frozen(np.zeros_like(read.failed)),
        messages=(("The draws hold NaN or inf.", count),) if count else (),
        truths=jax.tree.map(_ranks.frozen, truths, is_leaf=is_numbers),
        draws=jax.tree.map(_ranks.frozen, draws, is_leaf=is_numbers),
    )


@checks_arguments
@standard_promotion
def sbc(
    truths: PyTree, draws: PyTree, *, key: PRNGKeyArray | None = None
) -> Calibration:
    """Simulation-based calibration of draws from any method.

    Args:
        truths: Draws from the prior: an array or a PyTree of arrays, with a leading
            axis of at least 20 repetitions. Or a data frame, matched by name.
        draws: Independent posterior draws, given data simulated from each truth. The
            leading axes are repetitions and draws. A repetition with NaN or inf counts
            as failed.
        key: A JAX random key that breaks ties. By default a fixed one.

    Returns:
        The ranks and their tests.

    Raises:
        DataError: If `truths` and `draws` do not match, or there are too few.

    Warns:
        InferenceWarning: If any repetition failed.
    """
    require_concrete("sbc")
    result = rank_test(truths, draws, key)
    _ranks.warn_of_failures(result.failed)
    return result
