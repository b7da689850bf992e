"""Reading the stored files, and measuring how far two outputs lie apart."""

import lzma
import pickle
import warnings
from pathlib import Path

import joblib
import numpy as np
from sklearn.exceptions import InconsistentVersionWarning

FOLDER = Path(__file__).parent / "format_1"


def load(case):
    path = FOLDER / case.file_name
    with warnings.catch_warnings():
        # scikit-learn says this of its own estimators, when its version has changed.
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        if path.suffix == ".joblib":
            return joblib.load(path)
        with lzma.open(path) as file:
            return pickle.load(file)


def distance(found, stored):
    """Return the root mean square difference over the finite stored cells."""
    finite = np.isfinite(stored)
    return np.sqrt(np.mean((found[finite] - stored[finite]) ** 2))
