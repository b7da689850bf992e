"""Store the objects of ``cases.py`` with their outputs, as commit 3d48576 writes them.

Run it under the oldest dependencies that the package allows, whose files the newest
can read, with a checkout of that commit on the path::

    PYTHONPATH=<checkout> python -P tests/storage/write_format_1.py [name ...]

Without names it writes the cases that have no file yet. A stored file stands for what
users hold, so never write one again to make a test pass.
"""

import importlib
import lzma
import pickle
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

import joblib
import numpy as np

import sksignal

COMMIT = "3d48576"
#: The number of other seeds over which the spread of a random output is measured.
N_SEEDS = 16


def check_commit():
    package = Path(sksignal.__file__).parent
    difference = subprocess.run(["git", "diff", "--quiet", COMMIT, "."], cwd=package)
    if difference.returncode:
        sys.exit(f"{package} is not as in commit {COMMIT}.")


def write(case):
    from tests.storage.files import FOLDER, distance, load
    from tests.storage.outputs import as_arrays

    path = FOLDER / case.file_name
    if path.suffix == ".joblib":
        joblib.dump(case.build(0), path, compress=3)
    else:
        path.write_bytes(lzma.compress(pickle.dumps(case.build(0))))

    runs = {}
    seeds = range(1, N_SEEDS + 1)
    if case.exact:
        runs["exact"] = [case.exact(load(case))]
    if case.draws:
        loaded = load(case)
        runs["draws"] = [case.draws(loaded, seed) for seed in (0, *seeds)]
    if case.monte_carlo:
        objects = [load(case), *map(case.build, seeds)]
        runs["monte_carlo"] = [case.monte_carlo(one) for one in objects]

    arrays = {}
    for kind, outputs in runs.items():
        first, *others = map(as_arrays, outputs)
        for name, stored in first.items():
            arrays[f"{kind}/{name}"] = stored
            if others and stored.dtype.kind == "f":
                distances = [distance(other[name], stored) for other in others]
                arrays[f"spread/{kind}/{name}"] = np.sqrt(np.mean(np.square(distances)))
    np.savez_compressed(FOLDER / f"{case.name}.npz", **arrays)


def main(names):
    check_commit()
    # The old package is imported by now; the cases come from this script's own tree.
    sys.path.insert(0, str(Path(__file__).parents[2]))
    cases = importlib.import_module("tests.storage.cases").CASES
    folder = importlib.import_module("tests.storage.files").FOLDER
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    failed = []
    for name in names or [n for n in cases if not (folder / f"{n}.npz").exists()]:
        print(name, flush=True)
        try:
            write(cases[name])
        except Exception:
            traceback.print_exc(limit=-2)
            failed.append(name)
    if failed:
        sys.exit(f"Not written: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
