"""Where to say that work is going on."""

import sys
from typing import TextIO


def in_notebook() -> bool:
    """Whether a Jupyter kernel is running."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def status_stream() -> TextIO | None:
    """Standard error, but for a notebook, which shows that in red as it does a warning."""
    return sys.stdout if in_notebook() else sys.stderr
