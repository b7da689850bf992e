"""Seeds. NumPy's global generator is never touched."""

import zlib
from functools import cached_property
from hashlib import blake2b
from numbers import Integral

import numpy as np

from sksignal._utils.typing import Seed


def make_seed(random_state: Seed) -> int:
    """Reduce any ``random_state`` to an integer that can be stored and sent."""
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, Integral) and random_state >= 0:
        return int(random_state)
    raise ValueError(
        "random_state must be None, a non-negative integer or a NumPy generator; "
        f"got {random_state!r}."
    )


def make_rng(seed: int, *purpose: int | str) -> np.random.Generator:
    """Return the generator for ``purpose``, independent of every other's."""
    key = [zlib.crc32(p.encode()) if isinstance(p, str) else int(p) for p in purpose]
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def derive_seed(seed: int, *purpose: int | str) -> int:
    """Return a 31-bit seed for ``purpose``, which any library accepts."""
    return int(make_rng(seed, *purpose).integers(2**31 - 1))


class RowGenerators:
    """A generator for each row, cheap enough to ask for at every one."""

    def __init__(self, seed: int, purpose: str) -> None:
        self._key = f"{seed} {purpose} "

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(0))

    def at(self, t: int) -> np.random.Generator:
        """Return row ``t``'s generator, which is valid until the next is asked for."""
        digest = blake2b(f"{self._key}{t}".encode(), digest_size=32).digest()
        state, stream = int.from_bytes(digest[:16]), int.from_bytes(digest[16:]) | 1
        self._rng.bit_generator.state = {
            "bit_generator": "PCG64",
            "state": {"state": state, "inc": stream},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return self._rng
