"""The paper's algorithm, as a preset."""

import distrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from reference import UNIT_NORMAL, assert_follows, shifted
from scipy import stats

import r2omc


def with_distractor(theta, key):
    noise = jr.normal(key, (2,))
    return jnp.array([theta + noise[0], noise[1]])


def test_one_observation():
    posterior = r2omc.R2OMC.paper(with_distractor, UNIT_NORMAL, keep_fraction=1.0)(
        [1.0, 9.0]
    )
    assert posterior.mask.tolist() == [True, False]
    assert_follows(posterior, stats.norm(0.5, 0.5**0.5))
    assert posterior.log_evidence == pytest.approx(
        stats.norm.logpdf(1, 0, 2**0.5), abs=0.1
    )
    assert posterior.ess <= 1000  # Draws from one seed's region count once.
    assert not posterior.diagnostics.exact


@pytest.mark.parametrize("boxes", [False, True])
def test_several_observations_multiply(boxes):
    pipeline = r2omc.R2OMC.paper(
        shifted, UNIT_NORMAL, tolerance=0.02, keep_below=0.01, boxes_stand_in=boxes
    )
    posterior = pipeline([1.0, 2.0, 0.0])
    assert_follows(posterior, stats.norm(0.75, 0.5), limit=0.08)
    assert posterior.diagnostics.tolerance == pytest.approx(0.02)
    assert posterior.diagnostics.optimisations == 3000


def test_update_keeps_the_earlier_optima():
    pipeline = r2omc.R2OMC.paper(
        shifted, UNIT_NORMAL, tolerance=0.02, keep_fraction=1.0
    )
    posterior = pipeline.update(pipeline(1.0), 2.0)
    assert_follows(posterior, stats.norm(1.0, 3**-0.5), limit=0.08)
    assert posterior.diagnostics.optimisations == 2000


def test_printed_rule_for_the_tolerance_and_the_kept_seeds():
    # Two outputs and one parameter: d* = (u₁ - u₂)² / 2 is χ² with one degree of freedom.
    pipeline = r2omc.R2OMC.paper(
        lambda t, k: t + jr.normal(k, (2,)), distrax.Uniform(-9.0, 9.0)
    )
    facts = pipeline([0.0, 0.0]).diagnostics
    assert facts.seeds_kept == 800
    assert facts.tolerance == pytest.approx(2 * stats.chi2.ppf(0.8, 1), rel=0.15)


def test_regions_that_never_overlap_are_reported():
    pipeline = r2omc.R2OMC.paper(
        shifted, UNIT_NORMAL, tolerance=0.02, keep_below=0.01, boxes_stand_in=False
    )
    with pytest.raises(r2omc.InferenceError, match="tolerance"):
        pipeline(np.array([-8.0, 0.0, 8.0])).mean()
