"""Tests of accuracy with random points (TARP)."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from .._backend.promotion import standard_promotion
from .._errors import DataError
from .._types import checks_arguments
from . import _ranks
from ._table import (
    match_columns,
    read_table,
    require_concrete,
    require_finite,
    shared_names,
)

_LEVELS = (0.1, 0.5, 0.9)  # An error of width shows at the ends, with opposite signs.


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointCalibration:
    """The result of `tarp`.

    Attributes:
        ranks: For each repetition that did not fail, the number of draws that are
            nearer to the reference point than the truth is.
        num_draws: The posterior draws in each repetition.
        chi_square: The χ² statistic against uniform ranks.
        p_value: Its p-value. NaN if too few repetitions succeeded.
        failed: For each repetition, whether its draws held NaN or inf.
    """

    ranks: Int[np.ndarray, " ranked"]
    num_draws: int
    chi_square: float
    p_value: float
    failed: Bool[np.ndarray, " repetitions"]

    @property
    def num_failed(self) -> int:
        """The number of repetitions that gave no posterior."""
        return int(self.failed.sum())

    @checks_arguments
    def coverage(self, level: _ranks.Levels = 0.9) -> Float[np.ndarray, "*levels"]:
        """The expected coverage: how often a ball around the reference held the truth.

        Args:
            level: The ball's posterior probability. An array of them gives the curve.

        Returns:
            Shares with the shape of `level`, which they match for a right posterior.
        """
        level = _ranks.read_level(level)
        return _ranks.share_below(self.ranks[:, None], self.num_draws, level)[..., 0]

    def summary(self) -> str:
        """The test, the coverage at three levels, and the number of failures."""
        shares = zip(self.coverage(_LEVELS), _LEVELS, strict=True)
        coverage = ", ".join(f"{share:.1%} at {level:.0%}" for share, level in shares)
        return (
            f"TARP         {_ranks.verdict(self.p_value)}\n"
            f"coverage     {coverage}\n"
            f"repetitions  {len(self.failed):,} of {self.num_draws:,} draws each, "
            f"{self.num_failed:,} failed"
        )

    def __repr__(self) -> str:
        return self.summary()


def _read_references(references: PyTree, truths: PyTree, draws: PyTree) -> np.ndarray:
    references, _ = match_columns(
        references=(references, ("repetitions",)),
        draws=(draws, ("repetitions", "draws")),
    )
    given = read_table(references, "references", ("repetitions",))
    true = read_table(truths, "truths", ("repetitions",))
    shared_names(truths=true, references=given)
    if len(given.values) != len(true.values):
        raise DataError(
            f"There are {len(true.values)} truths, but {len(given.values)} references. "
            "Give one for each repetition."
        )
    return given.values


@checks_arguments
@standard_promotion
def tarp(
    truths: PyTree,
    draws: PyTree,
    *,
    references: PyTree | None = None,
    key: PRNGKeyArray | None = None,
) -> JointCalibration:
    """Test all parameters jointly, by their distances from random reference points.

    Unlike `sbc`, this can see wrong correlations. Each parameter is measured in units
    of its spread over all repetitions. To test a pipeline, pass the `truths` and the
    `draws` of the result of `calibrate`.

    Args:
        truths: As for `sbc`.
        draws: As for `sbc`.
        references: A point for each repetition, shaped like `truths`. It may depend on
            that repetition's data, but not otherwise on its truth or draws. By default
            the points are normal, with the prior's mean and spread. Only points that
            depend on the data can expose a posterior that ignores the data.
        key: A JAX random key for the points and for ties. By default a fixed one.

    Returns:
        The expected coverage and its test.

    Raises:
        DataError: If the arguments do not match, or there are too few repetitions.

    Warns:
        InferenceWarning: If any repetition failed.
    """
    require_concrete("tarp")
    truths, draws = _ranks.matched(truths, draws)
    read, rng = _ranks.read_repetitions(truths, draws), _ranks.generator(key)
    # Pooling treats the truth like any draw, which keeps the ranks exactly uniform.
    points = np.concatenate([read.truths[:, None], read.draws], axis=1)
    centre, spread = 0.0, 1.0
    if len(points):
        centre, spread = points.mean(axis=(0, 1)), points.std(axis=(0, 1))
    if references is None:
        anchors = centre + spread * rng.normal(size=read.truths.shape)
    else:
        anchors = _read_references(references, truths, draws)[~read.failed]
        require_finite(anchors, "references")
    offsets = (points - anchors[:, None]) / np.where(spread > 0, spread, 1)
    distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
    ranks = _ranks.rank(distances[:, 0], distances[:, 1:], rng)
    chi_square, p_values = _ranks.chi_square_test(ranks, read.draws.shape[1])
    _ranks.warn_of_failures(read.failed)
    return JointCalibration(
        ranks=ranks[:, 0],
        num_draws=read.draws.shape[1],
        chi_square=float(chi_square[0]),
        p_value=float(p_values[0]),
        failed=read.failed,
    )
