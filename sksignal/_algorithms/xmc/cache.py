"""A thread-safe cache for what an engine computes at first use."""

import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")

#: Roughly what Python spends on an entry besides its arrays, so that small ones count.
_BYTES_PER_ENTRY = 1000


class Cache(Generic[K, V]):
    """A mapping whose values are each computed once, however many threads ask.

    A value must follow from its key and the seed alone, so that no result depends on
    what the cache holds. A computation may use other caches, but never in a circle.

    Parameters
    ----------
    transient : bool
        Whether a copy, such as the one sent to another process, starts empty.
    max_bytes : float, optional
        The cache is emptied when it would exceed this size. If it is given, each value
        must have an attribute ``nbytes``.
    """

    def __init__(self, transient: bool = False, max_bytes: float | None = None) -> None:
        self._transient = transient
        self._max_bytes = max_bytes
        self._entries: dict[K, V] = {}
        self._n_bytes = 0
        self._lock = threading.RLock()

    def __getitem__(self, key: K) -> V:
        return self._entries[key]

    def get(self, key: K, compute: Callable[[], V]) -> V:
        """Return the value for ``key``, computing it if it is absent."""
        if (value := self._entries.get(key)) is not None:
            return value
        with self._lock:
            if (value := self._entries.get(key)) is None:
                value = compute()
                self._store(key, value)
            return value

    def fill(
        self, keys: Iterable[K], compute: Callable[[list[K]], Mapping[K, V]]
    ) -> None:
        """Compute, in one call, the values of those ``keys`` that are absent."""
        if absent := [key for key in keys if key not in self._entries]:
            with self._lock:
                # Another thread may have computed them while this one waited.
                if absent := [key for key in absent if key not in self._entries]:
                    self.update(compute(absent))

    def update(self, entries: Mapping[K, V]) -> None:
        """Store values that were computed elsewhere."""
        with self._lock:
            for key, value in entries.items():
                self._store(key, value)

    def snapshot(self) -> dict[K, V]:
        """Return the present entries, in a dict that later use does not change."""
        return self._entries.copy()

    def clear(self) -> None:
        """Remove all entries."""
        with self._lock:
            self._entries = {}
            self._n_bytes = 0

    def _store(self, key: K, value: Any) -> None:
        if self._max_bytes is not None:
            size = value.nbytes + _BYTES_PER_ENTRY
            if self._n_bytes + size > self._max_bytes:
                self.clear()
            self._n_bytes += size
        self._entries[key] = value

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_entries": self.snapshot(), "_lock": None}
        if self._transient:
            state.update(_entries={}, _n_bytes=0)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())
