"""Run the benchmarks, each in a process of its own so that its memory is its own."""

import argparse
import importlib
import os
import platform
import subprocess
import sys

from threadpoolctl import threadpool_limits

from examples.benchmarks.measure import peak_memory

MODULES = (
    "kalman",
    "fits",
    "nonlinear",
    "regimes",
    "xmc",
    "particle",
    "score",
    "risk",
    "paths",
    "estimation",
    "posterior",
    "learned",
    "scale",
)


def studies():
    for module in MODULES:
        for study in importlib.import_module(f"examples.benchmarks.{module}").STUDIES:
            yield f"{module}.{study.__name__}", study


def choose(names):
    """Return the studies that the names pick: each its own, or else all that it begins."""
    everything = dict(studies())
    prefixes = tuple(name for name in names or [""] if name not in everything)
    return {
        name: study
        for name, study in everything.items()
        if name in names or name.startswith(prefixes)
    }


def pin_threads():
    """Give one thread to the libraries that are loaded, and to all that load later."""
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    threadpool_limits(1)


def main():
    pin_threads()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="prefixes, such as kalman or xmc.growth"
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="tiny sizes: checks only that the code runs",
    )
    parser.add_argument("--list", action="store_true")
    arguments = parser.parse_args()
    chosen = choose(arguments.names)
    if not chosen:
        parser.error(f"no benchmark starts with {arguments.names}; see --list")
    if arguments.list:
        print("\n".join(chosen))
    elif len(chosen) > 1 and not arguments.quick:
        print(platform.platform(), platform.processor(), flush=True)
        for name in chosen:
            subprocess.run([sys.executable, "-m", __package__, name], check=True)
    else:
        for name, study in chosen.items():
            print(f"\n{name}: {study.__doc__.splitlines()[0]}", flush=True)
            for line in study(arguments.quick):
                print(f"  {line}", flush=True)
            print(f"  peak memory {peak_memory():.2f} GB", flush=True)


if __name__ == "__main__":
    main()
