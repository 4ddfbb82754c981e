"""Choosing the stream for progress bars and other signs that work is going on."""

import sys
from typing import TextIO


def in_notebook() -> bool:
    """Return whether a Jupyter kernel is running."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def status_stream() -> TextIO | None:
    """Return standard error, or standard output in a notebook.

    A notebook shows standard error in red, as it does a warning.
    """
    return sys.stdout if in_notebook() else sys.stderr
