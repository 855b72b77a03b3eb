"""A prior's leaves go by the names that the user gave."""

import os
import pickle
import subprocess
import sys
from typing import NamedTuple

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import r2omc
from r2omc._prior.convert import as_prior


def summed(theta, key):
    return theta["a"] + theta["b"] + jr.normal(key)


@pytest.fixture(scope="module")
def pipeline():
    b = numpyro.Normal(jnp.array(0.0), jnp.array(2.0))
    return r2omc.R2OMC(summed, {"a": distrax.Normal(0.0, 1.0), "b": b})


def test_paths_show_the_names(pipeline):
    paths = [path for path, _ in jax.tree.leaves_with_path(pipeline.prior)]
    assert set(map(jax.tree_util.keystr, paths)) == {
        f".priors['{parameter}'].leaves.{argument}"
        for parameter in "ab"
        for argument in ("loc", "scale")
    }
    a = pipeline.prior.priors["a"]
    assert a.leaves[1] is a.leaves.scale is pipeline.prior["a"].scale
    assert a.distribution.scale == 1


@pytest.mark.parametrize(
    ("where", "value", "a", "b"),
    [
        (lambda p: p.prior["a"].loc, 3.0, (3, 1), (0, 2)),
        (lambda p: p.prior["b"].scale, jnp.array(0.5), (0, 1), (0, 0.5)),
        (lambda p: p.prior["b"], distrax.Normal(1.0, 3.0), (0, 1), (1, 3)),
    ],
)
def test_a_leaf_or_a_distribution_is_replaced_by_name(pipeline, where, value, a, b):
    changed, theta = eqx.tree_at(where, pipeline, value), {"a": 0.5, "b": 0.25}
    expected = stats.norm.logpdf(0.5, *a) + stats.norm.logpdf(0.25, *b)
    for prior in (changed.prior, changed._running()[0].prior):
        assert prior.log_prob(theta) == pytest.approx(expected, rel=1e-5)


def test_a_number_in_place_of_a_distribution_is_held_fixed(pipeline):
    posterior = eqx.tree_at(lambda p: p.prior["b"], pipeline, 2.0)(3.0)
    assert posterior.mean() == pytest.approx({"a": 0.5, "b": 2.0}, abs=0.05)
    with pytest.raises(r2omc.ModelError, match="prior must be"):
        eqx.tree_at(lambda p: p.prior["b"], pipeline, "wide").explain()


def test_gradients_are_read_by_name(pipeline):
    slopes = eqx.filter_jit(eqx.filter_grad(lambda p: p(3.0).log_evidence))(pipeline)
    # The data are normal with variance 6, so these are y / 6 and scale (y² - 6) / 36.
    assert slopes.prior["a"].loc == pytest.approx(0.5, abs=0.07)
    assert slopes.prior["b"].scale == pytest.approx(1 / 6, abs=0.07)


class Parameters(NamedTuple):
    rate: object
    rest: object


def test_nested_trees_and_nested_distributions():
    normals = distrax.Normal(0.0, 1.0), distrax.Normal(5.0, 2.0)
    rest = [numpyro.Exponential(3.0).expand([2]), distrax.MixtureOfTwo(0.5, *normals)]
    prior = as_prior(Parameters(r2omc.LogNormal(4.0), {"x": rest}))
    assert prior.rate.loc == 4
    assert prior.rest["x"][0].rate == 3
    assert prior.rest["x"][1].component_b_loc == 5
    with pytest.raises(AttributeError, match=r"no `loc`\. Its arrays are component_a"):
        _ = prior.rest["x"][1].loc


@pytest.mark.parametrize(
    ("distribution", "name"),
    [(distrax.Beta(2.0, 3.0), "alpha"), (numpyro.LogNormal(0.0, 1.0), "loc")],
)
def test_an_argument_that_other_leaves_were_computed_from_has_no_name(
    distribution, name
):
    with pytest.raises(AttributeError, match="build a new distribution"):
        eqx.tree_at(lambda p: getattr(p, name), as_prior(distribution), 5.0)


def test_a_pickled_prior_keeps_its_names(pipeline):
    copy = pickle.loads(pickle.dumps(pipeline.prior))
    assert (copy["a"].scale, copy["b"].scale) == (1, 2)


@pytest.mark.slow
def test_a_numpyro_prior_is_the_same_in_another_process():
    def run(seed, code, given=None):
        # The seed decides the order of NumPyro's leaves.
        environment = os.environ | {"PYTHONHASHSEED": str(seed)}
        command = [sys.executable, "-c", f"import io, pickle, sys\n{code}"]
        return subprocess.check_output(command, input=given, env=environment)

    build = (
        "import equinox as eqx, jax.numpy as jnp, numpyro.distributions as d\n"
        "from r2omc._prior.convert import as_prior\n"
        "prior = as_prior(d.StudentT(*jnp.array({})))\n"
    )
    save = "pickle.dump(prior, file := io.BytesIO())\n"
    save += "eqx.tree_serialise_leaves(file, prior); sys.stdout.buffer.write(file.getvalue())"
    saved = run(0, build.format([3.0, 1.0, 2.0]) + save)
    load = (
        "file = io.BytesIO(sys.stdin.buffer.read())\n"
        "copies = pickle.load(file), eqx.tree_deserialise_leaves(file, prior)\n"
        "print(*(copy.log_prob(0.5) for copy in copies))"
    )
    found = list(map(float, run(1, build.format([1.0] * 3) + load, saved).split()))
    assert found == pytest.approx([stats.t.logpdf(0.5, 3, 1, 2)] * 2, rel=1e-5)
