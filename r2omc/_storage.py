"""Open a saved posterior."""

import os

from ._posterior import archive
from ._posterior.posterior import Posterior


def load(path: str | os.PathLike) -> Posterior:
    """Open a file written by `Posterior.save`. The simulator and the prior are not needed."""
    return Posterior(**archive.read(path))
