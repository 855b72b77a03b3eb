"""Swapping a pipeline's parts, printing them, and predicting for a batch."""

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from reference import KEY_ONLY, OPEN_NOISE, UNIT_NORMAL, shifted

import r2omc

PARTS = "simulator prior distance mask optimizer region_builder proposal weighter key"


@pytest.fixture(scope="module")
def posterior():
    return KEY_ONLY(1.0)


@pytest.mark.parametrize("part", [*PARTS.split(), "tolerance"])
@pytest.mark.parametrize("wrong", [None, "text", r2omc.Box(*jnp.ones((3, 1)))])
def test_a_swapped_part_of_the_wrong_kind_is_named(part, wrong, posterior):
    def where(p):
        return p.region_builder.tolerance if part == "tolerance" else getattr(p, part)

    swapped = eqx.tree_at(where, KEY_ONLY, wrong)
    for method in (
        lambda: swapped(1.0),
        lambda: eqx.filter_eval_shape(swapped, 1.0),
        lambda: swapped.update(posterior, 1.0),
        lambda: swapped.predict(posterior, jr.key(0), 5),
        lambda: swapped.log_likelihood(1.0),
        swapped.compute_mask,
        swapped.explain,
    ):
        with pytest.raises(r2omc.R2OMCError, match=f"{part}`? must"):
            method()


def test_a_typed_key_can_be_swapped_in():
    swapped = eqx.tree_at(lambda p: p.key, KEY_ONLY, jr.key(1))
    assert swapped.explain() == KEY_ONLY.explain()
    assert swapped(1.0).mean() == KEY_ONLY(1.0, key=jr.key(1)).mean()


class Outer(eqx.Module):
    pipeline: r2omc.R2OMC


def test_a_repr_fits_on_a_screen():
    summarised = r2omc.R2OMC(
        lambda theta, key: shifted(theta["a"], key),
        {"a": distrax.Normal(jnp.zeros(2), 1.0), "b": distrax.Beta(2.0, 2.0)},
        distance=r2omc.ScaledEuclidean(summary=jnp.sort),
    )
    paper = r2omc.R2OMC.paper(shifted, UNIT_NORMAL)
    likelihood = KEY_ONLY.log_likelihood(1.0)
    for value in (OPEN_NOISE, Outer(KEY_ONLY), summarised, paper, likelihood):
        text = repr(value)
        assert "lambda ;" not in text
        assert len(text.splitlines()) <= 36 and len(text) < 1200
    assert "Simulator(fn=<function shifted>)" in repr(KEY_ONLY)
    assert "'a': Normal(loc=f32[2], scale=" in repr(summarised.prior)


def test_a_batch_of_posteriors_predicts_for_each():
    data, key = jnp.array([[-2.0, 0.0, 2.0], [1.0, -1.0, 0.5]]), jr.key(0)
    singles = [KEY_ONLY(y) for y in data.ravel()]
    batch = jax.tree.map(lambda *x: jnp.stack(x).reshape(2, 3, *x[0].shape), *singles)
    outputs = KEY_ONLY.predict(batch, key, 2000)
    np.testing.assert_allclose(outputs.mean(axis=-1), data / 2, atol=0.1)
    np.testing.assert_allclose(outputs.std(axis=-1), 1.5**0.5, atol=0.1)
    alone = KEY_ONLY.predict(singles[5], key, 2000)
    np.testing.assert_allclose(outputs[1, 2], alone, atol=1e-5)
    with pytest.raises(r2omc.SettingError, match=r"predict\(posterior"):
        KEY_ONLY.predict(data, key, 5)
