import os
import subprocess
import sys
import threading

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sksignal import KalmanFilter, ParticleFilter, XMCFilter, bootstrap
from sksignal._utils import workers as workers_module
from sksignal._utils.workers import Workers, single_blas_thread
from sksignal.models import LocalLevel, NonlinearGrowth

SETTINGS = [
    ({"backend": "sequential"}, "caller"),
    ({"backend": "threading"}, "threads"),
    ({"backend": "multiprocessing"}, "processes"),
    ({"backend": "loky"}, "processes"),
    ({"prefer": "threads"}, "threads"),
    ({"prefer": "processes"}, "processes"),
    ({"require": "sharedmem"}, "threads"),
    ({"backend": "loky", "require": "sharedmem"}, "threads"),
]


def where_tasks_run(workers):
    def task(i, function):
        return function(i), lambda: i, os.getpid(), threading.get_ident()

    tasks = ((i, lambda i: i * i) for i in range(21))
    squares, closures, pids, threads = zip(
        *workers.map(task, tasks, 21, ""), strict=True
    )
    assert list(squares) == [i * i for i in range(21)]
    assert [closure() for closure in closures] == list(range(21))
    if os.getpid() not in pids:
        return "processes"
    return "caller" if threading.get_ident() in threads else "threads"


@pytest.mark.slow
@pytest.mark.parametrize("prefer", ["threads", "processes"])
@pytest.mark.parametrize(("config", "place"), SETTINGS, ids=str)
def test_joblib_settings_are_followed(config, place, prefer):
    with joblib.parallel_config(**config):
        assert where_tasks_run(Workers(2, prefer=prefer)) == place
        assert where_tasks_run(Workers(prefer=prefer)) == "caller"
    with joblib.parallel_config(**config, n_jobs=2):
        assert where_tasks_run(Workers(prefer=prefer)) == place
        assert where_tasks_run(Workers(1, prefer=prefer)) == "caller"


@pytest.mark.parametrize("prefer", ["threads", "processes"])
def test_a_configured_n_jobs_alone_keeps_the_preference(prefer):
    with joblib.parallel_config(n_jobs=2):
        assert where_tasks_run(Workers(prefer=prefer)) == prefer


def test_dask_runs_the_tasks():
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "n_workers": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**local), joblib.parallel_config(backend="dask"):
        assert where_tasks_run(Workers(-1)) == "threads"
        assert where_tasks_run(Workers(prefer="processes")) == "threads"


@pytest.mark.parametrize("backend", ["multiprocessing", "loky"])
def test_a_task_may_write_to_its_large_array(backend):
    def task(array):
        array += 1
        return array.sum()

    tasks = [(np.zeros(300_000),) for _ in range(2)]
    with joblib.parallel_config(backend=backend):
        assert list(Workers(2).map(task, tasks, 2, "")) == [300_000] * 2


def test_rounds_build_few_tasks_ahead():
    numbers = iter(range(1000))
    with joblib.parallel_config(backend="multiprocessing"):
        results = Workers(2).map(abs, ((i,) for i in numbers), 1000, "")
        assert next(results) == 0
        results.close()
    assert next(numbers) < 20


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate of sigma_state is on its bound")
@pytest.mark.parametrize("config", [config for config, _ in SETTINGS], ids=str)
def test_estimates_do_not_depend_on_joblib_settings(config):
    model = LocalLevel(1.0, 2.0, 0.0, 3.0)
    y = model.simulate(40, 2, random_state=0).observations

    def estimates():
        particle = ParticleFilter(n_particles=200, random_state=0)
        xmc = XMCFilter(
            learner="boosting", window=2, n_paths=1000, n_steps=4, random_state=0
        )
        return [
            particle.fit(model).transform(y),
            xmc.fit(NonlinearGrowth()).transform(y[:, :4]),
            bootstrap(KalmanFilter(), y[0], 3, random_state=0).parameters,
        ]

    expected = estimates()
    with joblib.parallel_config(**config, n_jobs=2):
        for found, alone in zip(estimates(), expected, strict=True):
            np.testing.assert_array_equal(found, alone)


def blas_threads():
    return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}


OVERLAP = """
import runpy, sys, numpy
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
single_blas_thread = runpy.run_path(sys.argv[1])["single_blas_thread"]

def show():
    print(max([pool["num_threads"] for pool in threadpool_info()], default=1))

show()
with ThreadPoolExecutor(1) as other_thread:
    with single_blas_thread():
        later = other_thread.submit(single_blas_thread).result()
        other_thread.submit(later.__enter__).result()
    other_thread.submit(show).result()
    other_thread.submit(later.__exit__, None, None, None).result()
show()
"""


def test_the_last_of_overlapping_contexts_restores_blas():
    command = [sys.executable, "-P", "-c", OVERLAP, workers_module.__file__]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    before, during, after = map(int, subprocess.check_output(command, env=env).split())
    if before == 1:
        pytest.skip("This BLAS does not run on two threads.")
    assert during == 1
    assert after == before


def test_a_callers_own_limit_is_restored_after_an_error():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with single_blas_thread():
            assert blas_threads() <= {1}
        with pytest.raises(KeyError), single_blas_thread():
            raise KeyError
        assert blas_threads() == before
