"""The quick mode of each of the paper's experiments, and the diffrax example."""

import bz2
import importlib
import runpy
from pathlib import Path

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from matplotlib.image import imread
from threadpoolctl import threadpool_limits

from r2omc import tasks, validation

EXAMPLES = Path(__file__).parents[2] / "examples"
# Four standard errors above chance, for the quick mode's 100 draws a side.
QUICK_C2ST = 0.65


SCORES = {}


def remembered(c2st):
    """Two scripts judge the same draws, and the classifier is slow."""

    def score(reference, draws):
        key = np.asarray(reference).tobytes(), np.asarray(draws).tobytes()
        if key not in SCORES:
            SCORES[key] = c2st(reference, draws)
        return SCORES[key]

    return score


@pytest.fixture
def load(monkeypatch):
    monkeypatch.setattr(validation, "c2st", remembered(validation.c2st))
    monkeypatch.syspath_prepend(EXAMPLES / "paper")
    # On a busy machine, BLAS threads spend most of their time waiting for each other.
    importlib.import_module("scipy.linalg")
    with threadpool_limits(1, "blas"):
        yield importlib.import_module


@pytest.fixture
def quick(load, tmp_path, capsys):
    """Run a script, check its output, and return its results and its table.

    Each test runs one method, because compiling is most of the cost.
    """

    def run(name, *options):
        folder = tmp_path / "new" / "folder"
        results = load(name).main(["--quick", "--output", str(folder), *options])
        printed = capsys.readouterr()
        assert printed.out == (folder / f"{name}_quick.md").read_text(encoding="utf-8")
        assert "First call (s) | Repeat call (s)" in printed.out
        assert "R2OMC.paper(" in printed.out
        assert "0%|" in printed.err
        assert imread(folder / f"{name}_quick.png").std() > 0
        return results, printed.out

    return run


@pytest.mark.parametrize("name", ["introduction", "gaussian"])
def test_both_gaussian_modes_are_found(quick, name):
    (result,), table = quick(name, "--method", "default")
    assert result.status == "ok"
    assert result.c2st < QUICK_C2ST
    assert 0.3 < (result.draws[0][:, 0] > 0).mean() < 0.7
    assert f"| default | {result.c2st:.3f} |" in table


def write_sbibm(home, observed, reference):
    home.mkdir(parents=True)
    options = {"delimiter": ",", "header": "a,b"}
    np.savetxt(home / "observation.csv", [observed], **options)
    np.savetxt(home / "true_parameters.csv", reference[:1], **options)
    with bz2.open(home / "reference_posterior_samples.csv.bz2", "wt") as file:
        np.savetxt(file, reference, **options)


def test_two_moons_reads_sbibm_and_reports_a_failed_data_set(quick, tmp_path):
    possible, impossible = (-0.3, 0.2), (5.0, 5.0)
    reference = tasks.two_moons().reference(jnp.array(possible), jr.key(0), 200)
    for number, observed in enumerate([possible, impossible], 1):
        write_sbibm(
            tmp_path / f"two_moons/num_observation_{number}", observed, reference
        )

    options = "--sbibm", str(tmp_path), "--observations", "2", "--method", "paper"
    (result,), table = quick("two_moons", *options)
    assert result.scores[0] < QUICK_C2ST
    assert f"| – ({result.scores[0]:.2f}, –) | ≤ 0.53: missed |" in table
    assert "| failed: " in table
    assert "Lueckmann" in table


def test_a_missing_sbibm_folder_is_named(load, tmp_path):
    with pytest.raises(SystemExit, match=r"absent.*does not exist"):
        load("slcp").main(["--sbibm", str(tmp_path / "absent")])


@pytest.mark.slow
def test_slcp(quick, optimised):
    (result,), table = quick("slcp", "--method", "paper")
    assert result.status == "ok"
    assert result.c2st < 0.95
    assert len(np.unique(np.sign(result.draws[0][:, 2:4]), axis=0)) == 4
    assert "simulated from the prior" in table


@pytest.mark.slow
def test_mnist(quick, optimised):
    (result,), table = quick("mnist", "--method", "default", "--model", "printed")
    assert result.mean.size > 64
    assert result.error < 0.15
    assert result.sd_ratio == pytest.approx(1, abs=0.1)
    assert "≤ 0.15: met" in table


def test_mnist_on_the_authors_settings_looks_like_the_digit(quick):
    (result,), table = quick("mnist", "--method", "authors")
    assert result.likeness > 0.9
    assert result.error < 0.15
    assert "failed" not in table


@pytest.mark.slow
def test_lotka_volterra_is_calibrated(quick, load):
    results, table = quick("lotka_volterra", "--method", "default")
    assert results["default"].ranks.shape == (20, 4)
    assert results["default"].p_value > 0.01
    assert load("lotka_volterra").is_covered(results["default"])
    assert "p > 0.01: met | in range: met" in table


@pytest.mark.slow
def test_the_diffrax_example_recovers_its_rates(capsys):
    names = runpy.run_path(str(EXAMPLES / "lotka_volterra_diffrax.py"))
    mean, sd = names["posterior"].mean(), names["posterior"].std()
    for rate, truth in names["truth"].items():
        assert abs(mean[rate] - truth) < 4 * sd[rate] < truth / 2
    assert "predation" in capsys.readouterr().out
