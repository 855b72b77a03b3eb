"""Check your own components against the laws that the built-in ones obey.

    from hypothesis import given, settings
    from r2omc import testing

    @settings(deadline=None, max_examples=10)
    @given(testing.linear_models())
    def test_my_distance(model):
        testing.check_distance(MyDistance(), model)

Each check raises `AssertionError` and names the law that is broken. One law holds for
all: a component keeps to the shapes and dtypes in its own annotations, and in those of
its abstract class.

Without a model a check uses a fixed one, and needs no Hypothesis. The strategies do: they
are in the `testing` extra. A check compiles once for each shape of model, whatever its
values.
"""

from ._descriptions import check_distance, check_prior, check_simulator
from ._likelihood import check_likelihood
from ._models import LinearModel, keys, linear_models
from ._stages import (
    check_mask,
    check_optimizer,
    check_proposal,
    check_region_builder,
    check_weighter,
)

__all__ = [
    "LinearModel",
    "check_distance",
    "check_likelihood",
    "check_mask",
    "check_optimizer",
    "check_prior",
    "check_proposal",
    "check_region_builder",
    "check_simulator",
    "check_weighter",
    "keys",
    "linear_models",
]
