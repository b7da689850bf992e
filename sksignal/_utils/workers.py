"""Independent tasks, run through joblib."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from numbers import Integral
from types import SimpleNamespace
from typing import Any

from joblib import Parallel, delayed, parallel_config, wrap_non_picklable_objects
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

#: Where tasks go out in rounds, each worker gets this many: enough to even out the
#: load, and few enough to hold in memory at once.
_TASKS_PER_WORKER = 4


@dataclass(frozen=True)
class Workers:
    """How tasks are run. The default is threads, since most tasks release the GIL.

    An enclosing ``joblib.parallel_config`` overrules ``prefer``, and supplies
    ``n_jobs`` where that is None.
    """

    n_jobs: int | None = None
    verbose: int = 0
    prefer: str = "threads"

    def map(
        self,
        function: Callable[..., Any],
        tasks: Iterable[tuple[Any, ...]],
        total: int,
        label: str,
    ) -> Iterable[Any]:
        """Yield ``function(*task)`` in order, building few tasks ahead of need.

        ``total`` is the number of tasks, and ``label`` names them in the progress bar.
        """
        n_jobs, prefer = self._settings()
        backend, _ = get_active_backend(prefer=prefer)
        n_workers = 1 if total == 1 else backend.effective_n_jobs(n_jobs)
        if n_workers == 1:
            results: Iterable[Any] = (function(*task) for task in tasks)
        elif backend.supports_return_generator:
            # Without max_nbytes=None, large arrays would reach a process read-only.
            run = Parallel(
                n_jobs, prefer=prefer, return_as="generator", max_nbytes=None
            )
            results = run(delayed(function)(*task) for task in tasks)
        else:
            run = Parallel(n_jobs, prefer=prefer)
            results = _in_rounds(run, function, tasks, _TASKS_PER_WORKER * n_workers)
        return tqdm(results, desc=label, total=total) if self.verbose else results

    def _settings(self) -> tuple[int | None, str | None]:
        """Return ``n_jobs`` and ``prefer``, in the light of joblib's configuration."""
        with parallel_config() as config:
            n_jobs = self.n_jobs
            # joblib forgets a configured n_jobs when a preference selects threads.
            if n_jobs is None and isinstance(config["n_jobs"], Integral):
                n_jobs = int(config["n_jobs"])
            if config["require"] == "sharedmem":
                return n_jobs, "threads"
            if isinstance(config["prefer"], str):
                return n_jobs, config["prefer"]
            return n_jobs, self.prefer


def _in_rounds(
    run: Parallel,
    function: Callable[..., Any],
    tasks: Iterable[tuple[Any, ...]],
    size: int,
) -> Iterator[Any]:
    """Run ``size`` tasks at a time, on a backend that can only return whole lists."""
    calls = (_portable(partial(function, *task)) for task in tasks)
    with run:
        while batch := list(islice(calls, size)):
            for returned in run(delayed(_call_portably)(call) for call in batch):
                yield returned.value


def _portable(value: Any) -> Any:
    """Let ``value`` hold lambdas and local classes, which multiprocessing refuses."""
    return wrap_non_picklable_objects(value, keep_wrapper=False)


def _call_portably(call: Callable[[], Any]) -> Any:
    """Return the result as ``.value``, which reads the same pickled or not."""
    return _portable(SimpleNamespace(value=call()))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _limit_blas() -> Any:
    return _controller().limit(limits=1, user_api="blas")


class _SharedLimit:
    """A limit on BLAS that the first context sets and the last one lifts.

    Most builds of BLAS have one thread count for the process. If each context only
    restored what it had found, one that began inside another would restore a count of
    one. threadpoolctl lets only the thread that set a limit lift it, and the first
    caller may not be the last, so a thread of its own does both.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_holders = 0
        self._release = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._n_holders == 0:
                keeper = self._release.enter_context(ThreadPoolExecutor(1))
                limit = ExitStack()
                self._release.callback(lambda: keeper.submit(limit.close).result())
                keeper.submit(lambda: limit.enter_context(_limit_blas())).result()
            self._n_holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_holders -= 1
            if self._n_holders == 0:
                self._release.close()


_SHARED_LIMIT = _SharedLimit()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, for many small products that threads only slow down."""
    # The second limit serves the builds that keep a count for each calling thread.
    with _SHARED_LIMIT, _limit_blas():
        yield
