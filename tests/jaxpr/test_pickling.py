"""A copy of a pipeline is the same model, or is refused."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import pytest

import r2omc

PRIOR = r2omc.TruncatedNormal(0.0, 1.0)
GAIN, WORLD = jnp.array(1.0), {"offset": 0.0}


def amplified(theta, key):
    return GAIN * theta + WORLD["offset"] + 0 * jr.normal(key)


def with_noise(theta, noise, key):
    return amplified(theta, key) + 0 * noise


def summary(output):
    return GAIN * output


class Module(eqx.Module):
    def __call__(self, theta, key):
        return amplified(theta, key)


class Plain:
    def __call__(self, theta, key):
        return amplified(theta, key)


SIMULATORS = {
    "function": amplified,
    "noise": r2omc.NoiseSimulator(with_noise, ()),
    "module": Module(),
    "object": Plain(),
}


def trained(simulator, **options):
    """A pipeline in which each leaf that held `GAIN` is 5."""
    pipeline = r2omc.R2OMC(simulator, PRIOR, **options)
    return jax.tree.map(lambda x: 5 * x if x is GAIN else x, pipeline)


def simulated(pipeline):
    running = pipeline._running()[0]
    key = r2omc._backend.keys.wrap_key(running.key)
    return float(running.distance.summarise(running.simulator(2.0, key)))


def pickled(pipeline):
    return pickle.loads(pickle.dumps(pipeline))


@pytest.mark.parametrize("name", SIMULATORS)
@pytest.mark.parametrize("copied", [pickled, copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_leaves(name, copied):
    assert simulated(copied(trained(SIMULATORS[name]))) == 10


def test_a_summary_and_a_part_on_its_own_keep_their_leaves():
    pipeline = trained(amplified, distance=r2omc.ScaledEuclidean(summary=summary))
    assert simulated(pickled(pipeline)) == 50
    assert pickled(pipeline.simulator)(2.0, jr.key(0)) == 10
    assert eqx.tree_equal(pickled(pipeline), pipeline)


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_copy_that_would_read_a_changed_global_is_refused(name, monkeypatch):
    saved = pickle.dumps(trained(SIMULATORS[name]))
    monkeypatch.setitem(WORLD, "offset", 3.0)
    with pytest.raises(r2omc.ModelError, match="global"):
        pickle.loads(saved)


def test_a_deserialised_pipeline_is_pickled_though_its_types_are_no_longer_weak(
    tmp_path,
):
    like = r2omc.R2OMC(amplified, distrax.Normal(0.0, 1.0))
    eqx.tree_serialise_leaves(
        tmp_path / "leaves", jax.tree.map(lambda x: 5 * x if x is GAIN else x, like)
    )
    assert (
        simulated(pickled(eqx.tree_deserialise_leaves(tmp_path / "leaves", like))) == 10
    )


def test_swapped_parts_are_pickled_as_they_are_now():
    swapped = eqx.tree_at(lambda p: p.simulator.fn, trained(Module()), amplified)
    assert simulated(pickled(swapped)) == 2
    wider = eqx.tree_at(lambda p: p.prior, trained(amplified), r2omc.LogNormal())
    assert simulated(pickled(wider)) == 10
    rebuilt = r2omc.R2OMC(trained(amplified).simulator, r2omc.LogNormal(jnp.zeros(2)))
    assert pickled(rebuilt).simulator(jnp.ones(2), jr.key(0)).tolist() == [5, 5]


def test_a_pipeline_is_the_same_in_another_process():
    code = (
        "import pickle, sys, test_pickling as t\n"
        "print(*map(t.simulated, pickle.load(sys.stdin.buffer)))"
    )
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path])
    }
    saved = pickle.dumps([trained(simulator) for simulator in SIMULATORS.values()])
    printed = subprocess.check_output(
        [sys.executable, "-c", code], input=saved, env=environment
    )
    assert printed.split() == [b"10.0"] * len(SIMULATORS)
