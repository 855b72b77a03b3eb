"""Development tasks. `nox` runs all but the compositions and the peer benchmark."""

import tempfile
from pathlib import Path

import nox

ROOT = Path(__file__).parent


@nox.session
def tests(session: nox.Session) -> None:
    """Run all the tests, slow ones too. `--force-python 3.13` picks another Python."""
    session.install("-e", ".[test]")
    session.run("pytest", "-n", "auto", "-m", "", *session.posargs)


@nox.session(default=False)
def compositions(session: nox.Session) -> None:
    """Judge the likelihoods of 1,000 random simulators. Options go after `--`."""
    session.install("-e", ".[test]")
    quick = {
        "XLA_FLAGS": "--xla_backend_optimization_level=0"
    }  # It is mostly compiling.
    session.run("python", "tests/compositions.py", *session.posargs, env=quick)


@nox.session
def lint(session: nox.Session) -> None:
    """Check the style of all code, tests and examples included."""
    session.install("ruff")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session: nox.Session) -> None:
    """Check the source's types."""
    session.install("-e", ".[test]", "pyright[nodejs]")
    session.run("pyright")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual into site/, failing on any warning."""
    session.install("-e", ".[docs]")
    session.run("mkdocs", "build", "--strict")


@nox.session
def build(session: nox.Session) -> None:
    """Run the quickstart outside the checkout, from a wheel and from a git URL."""
    session.install("build")
    with tempfile.TemporaryDirectory() as folder:
        session.run("python", "-m", "build", "--outdir", folder)
        (wheel,) = Path(folder).glob("*.whl")
        with session.chdir(folder):
            for source in (wheel.as_uri(), f"git+{ROOT.as_uri()}"):
                session.install("--no-deps", "--force-reinstall", f"r2omc @ {source}")
                session.install(f"r2omc[plot] @ {source}")
                session.run("python", str(ROOT / "examples" / "quickstart.py"))


@nox.session(python="3.11", reuse_venv=True, default=False)
def peers_sbi(session: nox.Session) -> None:
    """Build the environment in which the peer benchmark runs sbi."""
    session.install("torch==2.13.0", "sbi==0.28.*")


@nox.session(python="3.11", reuse_venv=True, default=False)
def peers_elfi(session: nox.Session) -> None:
    """Build the environment in which the peer benchmark runs ELFI."""
    session.install("elfi==0.8.8", "numpy<2")


@nox.session(reuse_venv=True, default=False, requires=["peers_sbi", "peers_elfi"])
def peers(session: nox.Session) -> None:
    """Run r2omc beside sbi, ELFI and NumPyro. Options go after `--`."""
    session.install("-e", ".[examples]", "numpyro>=0.22")
    session.run("python", "examples/benchmarks/peers/run.py", *session.posargs)
