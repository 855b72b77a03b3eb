"""Several devices in one process, and two processes on loopback."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import r2omc

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def on_two_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, Path(__file__).with_name("two_devices.py")]
    run = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=600
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_the_first_pass_agrees_with_one_device(on_two_devices):
    found = on_two_devices["regions"]
    assert found["difference"] < 1e-4
    assert found["held"] == [2048, 2048]


def test_the_refinement_agrees_with_the_known_posterior(on_two_devices):
    found = on_two_devices["tempering"]
    np.testing.assert_allclose([found["mean"], found["sd"]], [0.75, 0.5], atol=0.04)
    assert found["held"] == [1024, 1024]
    assert found["likelihood"] == "closed form"


def test_noise_is_solved_for_on_both_devices(on_two_devices):
    np.testing.assert_allclose(
        on_two_devices["solved"], [1, 3**-0.5, 1024, 1024], atol=0.04
    )


def test_each_device_simulates_only_its_share(on_two_devices):
    shared, alone = on_two_devices["runs"]["shared"], on_two_devices["runs"]["alone"]
    assert len(shared) == 2
    np.testing.assert_allclose(shared, alone[0] / 2, rtol=0.15)


@pytest.mark.slow
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [
        sys.executable,
        ROOT / "examples" / "distributed.py",
        "--coordinator",
        address,
    ]
    workers = [
        subprocess.Popen(
            [*command, "--rank", str(rank), "--save", tmp_path / f"{rank}.npz"],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for output in outputs:
        assert re.findall(r"(\w+), holding (\d+) of (\d+)", output) == [
            ("regions", "2048", "4096"),
            ("tempering", "1024", "2048"),
        ], output
    first, second = (r2omc.load(tmp_path / f"{rank}.npz") for rank in range(2))
    assert np.array_equal(first.particles, second.particles)
    np.testing.assert_allclose(first.mean(), [0.75, -0.5], atol=0.05)
