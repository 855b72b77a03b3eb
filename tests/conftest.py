"""Settings that make the tests quick and repeatable."""

import os
from importlib.metadata import version

import hypothesis

# The tests are mostly compilation, so they trade run time for it. XLA aborts on a flag
# that it does not know.
flags = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    flags += ["--xla_cpu_use_fusion_emitters=false"]
os.environ.setdefault("XLA_FLAGS", " ".join(flags))
os.environ.setdefault("MPLBACKEND", "Agg")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=8
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    # Not in pyproject.toml, where it would import r2omc before its types are hooked.
    config.addinivalue_line("filterwarnings", "error::r2omc.InferenceWarning")
