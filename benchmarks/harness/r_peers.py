"""Time R's routines on the same data as cce, through the scripts in this folder."""

import subprocess
import tempfile
from pathlib import Path

import formulaic
import numpy as np

# A peer that takes longer than this is stopped, and shown as slower than it.
PATIENCE = 60


def matrices(formula, data):
    y, X = formulaic.model_matrix(formula, data, output="numpy")
    return np.asarray(X, dtype=float), np.asarray(y, dtype=float)[:, 0]


def r_peer(solver, X, y, repeats=1):
    with tempfile.NamedTemporaryFile() as file:
        np.vstack([y, X.T]).tofile(file.name)
        script = Path(__file__).with_name("time_quantiles.R")
        command = ["Rscript", script, solver, file.name, *map(str, (*X.shape, repeats))]
        try:
            return float(subprocess.check_output(command, timeout=PATIENCE, text=True))
        except subprocess.TimeoutExpired:
            return np.inf


def r_versions():
    code = (
        'cat(sprintf("R %s, quantreg %s, conquer %s, on %s", getRversion(), '
        'packageVersion("quantreg"), packageVersion("conquer"), '
        'basename(dirname(extSoftVersion()[["BLAS"]]))))'
    )
    return subprocess.check_output(["Rscript", "-e", code], text=True)


def glm_peer(data, family):
    with tempfile.NamedTemporaryFile() as file:
        data.to_numpy().T.tofile(file.name)
        script, columns = Path(__file__).with_name("time_glm.R"), str(data.shape[1])
        return float(subprocess.check_output(["Rscript", script, file.name, columns, family]))


def pseudo_peer(data):
    with tempfile.NamedTemporaryFile() as file:
        data.to_csv(file.name, index=False)
        script = Path(__file__).with_name("time_pseudo.R")
        return float(subprocess.check_output(["Rscript", script, file.name], text=True))
