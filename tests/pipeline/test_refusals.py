"""Bad models and settings get a short error that names the cause and the remedy."""

import re
import subprocess
import sys
import traceback
from pathlib import Path

import distrax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from reference import KEY_ONLY, UNIT_NORMAL, shifted

import r2omc
from r2omc import Doubt, Failure


@pytest.mark.parametrize(
    ("simulator", "prior", "message"),
    [
        (shifted, distrax.ClippedNormal(0.0, 1.0, -1.0, 1.0), "point masses"),
        (shifted, (0, 1), "nothing to infer"),
        (shifted, distrax.Normal(jnp.zeros(0), 1.0), "no parameters"),
        (UNIT_NORMAL, shifted, r"R2OMC\(simulator, prior\)"),
        (lambda key, t: t + jr.normal(key), UNIT_NORMAL, "wrong order"),
        (lambda t, u, key: t + u, UNIT_NORMAL, "NoiseSimulator"),
        (lambda t, key: np.exp(t), UNIT_NORMAL, r"jax\.numpy"),
        (lambda t, key: np.random.normal(t), UNIT_NORMAL, r"jax\.numpy"),
        (lambda t, key: t if t > 0 else -t, UNIT_NORMAL, r"jnp\.where"),
        (lambda t, key: None, UNIT_NORMAL, "returns nothing"),
        (lambda t, key: t * 1j, UNIT_NORMAL, "real arrays"),
    ],
)
def test_what_types_reveal_is_raised_at_once(simulator, prior, message):
    with pytest.raises(r2omc.ModelError, match=message) as caught:
        r2omc.R2OMC(simulator, prior)(1.0)
    assert "".join(traceback.format_exception(caught.value)).count("Traceback") == 1


@pytest.mark.parametrize(
    ("simulator", "prior", "message"),
    [
        (shifted, distrax.Normal(0.0, -1.0), "invalid parameters"),
        (shifted, distrax.Uniform(1.0, 0.0), "invalid parameters"),
        (lambda t, key: jr.normal(key), UNIT_NORMAL, "depends on the parameters"),
        (
            lambda t, key: t + np.random.default_rng(0).normal(),
            UNIT_NORMAL,
            "ignores its key",
        ),
        (lambda t, key: t * jnp.nan, UNIT_NORMAL, "NaN or inf in every"),
    ],
)
def test_what_values_reveal_is_raised_on_use(simulator, prior, message):
    posterior = r2omc.R2OMC(simulator, prior)(1.0)
    assert not posterior.ok
    assert np.isnan(posterior.particles).all()
    assert np.isnan(posterior.log_evidence)
    for use in (
        posterior.mean,
        posterior.summary,
        lambda: posterior.sample(jr.key(0), 1),
    ):
        with pytest.raises(r2omc.InferenceError, match=message):
            use()


def pipeline(**options):
    return r2omc.R2OMC(shifted, UNIT_NORMAL, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pipeline(num_seeds=0), "num_seeds"),
        (lambda: pipeline(num_seeds=1e3), "whole number"),
        (lambda: pipeline(chunk_size=-1), "chunk_size"),
        (lambda: pipeline(allow_missing="yes"), "True or False"),
        (lambda: pipeline(key=0), "jax.random.key"),
        (lambda: pipeline(mesh=2), "Mesh"),
        (lambda: pipeline(mask=r2omc.NoMask), "AbstractMask"),
        (lambda: pipeline(mask=r2omc.FixedMask([1, 0]))(1.0), "2 entries"),
        (lambda: pipeline(num_seeds=10**10)(1.0), "GB.*num_seeds"),
        (lambda: pipeline(weighter=r2omc.OwnRegion())([1.0, 2.0]), "one observation"),
        (lambda: r2omc.R2OMC.paper(shifted, UNIT_NORMAL, keep_fraction=2), "at most 1"),
        (lambda: r2omc.NoiseSimulator(shifted, (0,)), "noise_shape"),
        (lambda: r2omc.Tolerance(-1.0), "above 0"),
        (lambda: r2omc.Tolerance(keep_fraction=0.5, keep_below=1.0), "not both"),
        (lambda: r2omc.KernelDensity(bandwidth=2.0), "bandwidth"),
        (lambda: r2omc.TemperedProposal(1000), "multiple of 16"),
        (lambda: r2omc.Mahalanobis(-np.eye(2)), "positive"),
        (lambda: r2omc.OptaxOptimizer(0.1), "optax.adam"),
        (lambda: r2omc.LogUniform(2.0, 1.0), "high - low"),
        (lambda: r2omc.HalfNormal(np.nan), "scale"),
    ],
)
def test_settings_out_of_range(make, message):
    with pytest.raises(r2omc.R2OMCError, match=message) as caught:
        make()
    assert isinstance(caught.value, ValueError | TypeError)


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(r2omc.MissingExtraError, match=r'pip install "\.\[arviz\]"'):
        KEY_ONLY(1.0).to_arviz()


@pytest.fixture(scope="module")
def in_a_new_process():
    """One without the run-time type checks, which add frames and imports."""
    code = """import sys, distrax, jax, r2omc, r2omc.plotting, r2omc.validation
print(*sys.modules)
simulate = lambda theta, key: theta + jax.random.normal(key)
pipeline = r2omc.R2OMC(simulate, distrax.Normal(0.0, 1.0), num_seeds=64)
pipeline(0.0)"""
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )


def test_a_warning_points_at_the_users_line(in_a_new_process):
    assert "<string>:5: InferenceWarning" in in_a_new_process.stderr


def test_importing_loads_no_extra(in_a_new_process):
    extras = "matplotlib arviz sklearn diffrax hypothesis numpyro pandas"
    modules = set(in_a_new_process.stdout.split())
    assert "r2omc" in modules
    assert not modules.intersection(extras.split())


def test_the_manual_lists_every_failure_and_doubt():
    page = (Path(__file__).parents[2] / "docs" / "troubleshooting.md").read_text()
    for heading, codes in (("Failures", list(Failure)[1:]), ("Warnings", list(Doubt))):
        section = page.split(f"## {heading}")[1].split("\n## ")[0]
        rows = re.findall(r"^\| `(\w+)` \((\d+)\) \|", section, re.M)
        assert rows == [(code.name, str(code.value)) for code in codes]
