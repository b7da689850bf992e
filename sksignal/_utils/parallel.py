"""Independent tasks, run through joblib."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController
from tqdm import tqdm


@dataclass(frozen=True)
class Workers:
    """How tasks are run. Threads suit the many that release the GIL."""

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
        """Yield ``function(*task)`` in order, building few tasks ahead of need."""
        if total == 1 or effective_n_jobs(self.n_jobs) == 1:
            results: Iterable[Any] = (function(*task) for task in tasks)
        else:
            run = Parallel(self.n_jobs, prefer=self.prefer, return_as="generator")
            results = run(delayed(function)(*task) for task in tasks)
        return tqdm(results, desc=label, total=total) if self.verbose else results


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_blas_thread() -> Any:
    """Return a context for many small products, which threads only slow down."""
    return _controller().limit(limits=1, user_api="blas")
