"""Measure the time and the peak memory of a call, and describe the machine."""

import os
import platform
import re
import time
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from cce import CCEWarning, cce

# Printing a warning would add to the time of a fit.
warnings.simplefilter("ignore", CCEWarning)


def seconds(function, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_turn(functions, rounds):
    """Return each function's median time, run in turns so that a busy machine slows them alike."""
    return np.median([[function() for function in functions] for _ in range(rounds)], axis=0)


def ours(formula, data, repeats=1, **options):
    return partial(seconds, lambda: cce(formula, data, **options).tidy(), repeats)


def machine(*packages):
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    processor = model[1] if model else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def peak_megabytes():
    """Return the peak memory of this process.

    This is Linux's high-water mark, which unlike getrusage's is not inherited from the parent.
    """
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
