"""Every public class has an example in its docstring, and the example runs."""

import dataclasses
import inspect
import re
import textwrap

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import optax
import optimistix as optx
import pytest

import r2omc
from r2omc._pipeline.parts import _KINDS

EXAMPLE = re.compile(r"Example:\n *```python\n(.*?)```", re.DOTALL)
CLASSES = [
    name
    for name in r2omc.__all__
    if inspect.isclass(value := getattr(r2omc, name))
    and not issubclass(value, Exception)
]
VALUES = ["Problem", "Model", "Pilot", "Objective", "Quadratic", "Solution", "Seeds"]
VALUES += ["Optima", "Regions", "Population", "Estimate"]


def simulate(theta, noise, key):
    return theta + 0.1 * noise


def simulator(theta, key):
    return theta + 0.1 * jr.normal(key, (2,))


@pytest.fixture(scope="module")
def namespace():
    """The names that an example may assume."""
    prior, observed = distrax.Normal(jnp.zeros(2), 1.0), jnp.array([0.3, -0.2])
    pipeline = r2omc.R2OMC(simulator, prior)
    modules = {"r2omc": r2omc, "jax": jax, "jnp": jnp, "jr": jr, "eqx": eqx}
    modules |= {"distrax": distrax, "optax": optax, "optx": optx}
    modules |= {"dataclasses": dataclasses}
    model = {"simulate": simulate, "simulator": simulator, "prior": prior}
    run = {"observed": observed, "pipeline": pipeline, "posterior": pipeline(observed)}
    return modules | model | run


@pytest.mark.parametrize("name", CLASSES)
def test_a_public_class_has_an_example_that_runs(name, namespace):
    public = getattr(r2omc, name)
    examples = EXAMPLE.findall(public.__doc__ or "")
    assert examples, f"The docstring of {name} has no example."
    names = namespace | {"__name__": "example"}
    for example in examples:
        exec(compile(textwrap.dedent(example), f"<{name}>", "exec"), names)
    for value in names.values():
        if inspect.isclass(value) and issubclass(value, public):
            assert not inspect.isabstract(value), "The example leaves out a method."


@pytest.mark.parametrize("name", [*VALUES, "AbstractRefiningProposal"])
def test_the_component_in_a_types_example_runs_in_a_pipeline(name, namespace):
    (example,) = EXAMPLE.findall(getattr(r2omc, name).__doc__)
    names = namespace | {"__name__": "example"}
    exec(textwrap.dedent(example), names)
    component = list(names.values())[-1]()
    (part,) = (part for part, kind in _KINDS.items() if isinstance(component, kind))
    # The shortest way through each stage, with no refinement to trace.
    parts = {"proposal": r2omc.RegionMixture(), "weighter": r2omc.OwnRegion()}
    pipeline = r2omc.R2OMC(simulator, names["prior"], **parts | {part: component})
    assert eqx.filter_eval_shape(pipeline, names["observed"]).particles.shape[1:] == (
        2,
    )
