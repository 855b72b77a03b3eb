"""The classifier two-sample test."""

import numpy as np
from jaxtyping import PyTree

from .._backend.promotion import standard_promotion
from .._errors import DataError, check_count, import_extra
from .._types import checks_arguments
from ._table import (
    match_columns,
    read_table,
    require_concrete,
    require_finite,
    shared_names,
)

# These three are sbibm's, so that scores can be set beside published ones.
_UNITS_PER_PARAMETER = 10
_MAX_EPOCHS = 10_000
_FOLDS = 5
# In the reference's standard deviations. Squared gradients then stay within float32.
_FARTHEST = 1e12


@checks_arguments
@standard_promotion
def c2st(reference: PyTree, draws: PyTree, *, seed: int = 1) -> float:
    """How well a classifier tells `draws` from `reference`, with sbibm's settings.

    Both are standardised by the reference. A network with two hidden layers, of ten
    units per parameter each, is scored by five-fold cross-validation. The longer sample
    is cut to the length of the shorter, so that guessing scores 0.5.

    Args:
        reference: Draws from the right posterior, in random order: an array or a PyTree
            of arrays, with a leading axis of draws. Or a data frame, whose columns are
            matched by the names that `Posterior.summary` prints.
        draws: The draws to judge, in the same form.
        seed: A whole number that fixes the folds and the network's initial weights.

    Returns:
        The accuracy, from about 0.5 for equal distributions to 1 for disjoint ones.

    Raises:
        DataError: If the samples differ in their parameters, are too short, or are not
            finite.
        MissingExtraError: If scikit-learn is not installed.
    """
    require_concrete("c2st")
    check_count("seed", seed, least=0)
    reference, draws = match_columns(
        reference=(reference, ("draws",)), draws=(draws, ("draws",))
    )
    right = read_table(reference, "reference", ("draws",))
    judged = read_table(draws, "draws", ("draws",))
    width = _UNITS_PER_PARAMETER * len(shared_names(reference=right, draws=judged))
    require_finite(right.values, "reference")
    require_finite(judged.values, "draws")
    count = min(len(right.values), len(judged.values))
    if count < _FOLDS:
        raise DataError(
            f"C2ST needs at least {_FOLDS} draws a side, but has {count}. Give about "
            "1,000, along the leading axis."
        )

    spread = right.values.std(axis=0)
    features = np.vstack([right.values[:count], judged.values[:count]])
    features = (features - right.values.mean(axis=0)) / np.where(spread > 0, spread, 1)
    # sbibm's classifier works in float32 too, which is a quarter faster in ten dimensions.
    features = features.clip(-_FARTHEST, _FARTHEST).astype(np.float32)
    networks = import_extra("sklearn.neural_network", "validation")
    selection = import_extra("sklearn.model_selection", "validation")
    scores = selection.cross_val_score(
        networks.MLPClassifier((width, width), max_iter=_MAX_EPOCHS, random_state=seed),
        features,
        np.arange(2 * count) // count,
        cv=selection.KFold(_FOLDS, shuffle=True, random_state=seed),
    )
    return float(scores.mean())
