"""Seeds and generators. NumPy's global generator is never touched."""

import zlib
from collections.abc import Callable
from functools import cached_property, wraps
from hashlib import blake2b
from numbers import Integral
from typing import Any

import numpy as np

from sksignal._utils.normals import fill_normal
from sksignal._utils.typing import Array, Seed

_NO_SHIFT = np.empty(0)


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
    """Return the generator for ``purpose``, independent of those for other purposes."""
    key = [zlib.crc32(p.encode()) if isinstance(p, str) else int(p) for p in purpose]
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def derive_seed(seed: int, *purpose: int | str) -> int:
    """Return a 31-bit seed for ``purpose``, which any library accepts."""
    return int(make_rng(seed, *purpose).integers(2**31 - 1))


def _row_state(text: str) -> Any:
    """Return the state of a PCG64 generator, hashed from ``text``."""
    digest = blake2b(text.encode(), digest_size=32).digest()
    state = int.from_bytes(digest[:16])
    stream = int.from_bytes(digest[16:]) | 1  # PCG64's increment must be odd.
    return {
        "bit_generator": "PCG64",
        "state": {"state": state, "inc": stream},
        "has_uint32": 0,
        "uinteger": 0,
    }


class RowGenerators:
    """Gives each row a generator of its own, at little cost per row."""

    def __init__(self, seed: int, purpose: str) -> None:
        self._key = f"{seed} {purpose} "

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(0))

    def at(self, t: int) -> np.random.Generator:
        """Return row ``t``'s generator, which is valid until the next is asked for."""
        self._rng.bit_generator.state = _row_state(f"{self._key}{t}")
        return self._rng


class LaneGenerator(np.random.Generator):
    """A NumPy generator that restarts at each row, and vectorises its normal draws.

    Arrays of normal draws come from a counter (see ``normals``), under a key that is
    hashed from the seed and the purpose. A single uniform draw, as resampling takes, is
    itself a hash. All other draws are NumPy's own. Seeding NumPy costs as much as a
    thousand normal draws, so it waits until a row asks for such a draw.
    """

    def __init__(self, seed: int, purpose: str) -> None:
        self._bits = np.random.PCG64(0)
        super().__init__(self._bits)
        self._name = f"{seed} {purpose} "
        digest = blake2b(self._name.encode(), digest_size=8).digest()
        self._key = int.from_bytes(digest, signed=True)
        self.at(0)

    def at(self, t: int, copies: int = 1) -> "LaneGenerator":
        """Restart at the first of row ``t``'s numbers.

        Each array of normal draws will consist of ``copies`` parts with the same noise.
        """
        self._row = t
        self._copies = copies
        self._n_drawn = self._n_uniform = 0
        self._is_seeded = False
        return self

    def _seed(self) -> None:
        """Give NumPy's bit generator this row's state, unless it has it already."""
        if not self._is_seeded:
            self._bits.state = _row_state(f"{self._name}{self._row}")
            self._is_seeded = True

    @property
    def bit_generator(self) -> np.random.BitGenerator:
        self._seed()
        return self._bits

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return np.random.default_rng(self.integers(2**63)).spawn(n_children)

    def normal_array(self, loc: Array, scale: float, size: Any) -> Array:
        """Return draws from N(loc, scale**2); ``loc`` has that size, or is empty."""
        draws = np.empty(size)
        flat = draws.ravel()
        start = self._n_drawn
        fill_normal(self._key, self._row, start, self._copies, loc.ravel(), scale, flat)
        self._n_drawn += len(flat) // self._copies
        return draws

    def random(  # type: ignore[override]
        self, size: Any = None, dtype: Any = np.float64, out: Any = None
    ) -> Any:
        if size is not None or dtype is not np.float64 or out is not None:
            self._seed()
            return super().random(size, dtype, out)
        self._n_uniform += 1
        text = f"{self._name}{self._row} {self._n_uniform}"
        word = int.from_bytes(blake2b(text.encode(), digest_size=8).digest())
        return (word >> 11) / 2**53  # The top 53 bits fill a float's mantissa.

    def standard_normal(  # type: ignore[override]
        self, size: Any = None, dtype: Any = np.float64, out: Any = None
    ) -> Any:
        if size is None or dtype is not np.float64 or out is not None:
            self._seed()
            return super().standard_normal(size, dtype, out)
        return self.normal_array(_NO_SHIFT, 1.0, size)


def _seeding_first(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method of NumPy's generator so that it seeds the row before it draws."""

    @wraps(method)
    def seeded(self: LaneGenerator, *args: Any, **kwargs: Any) -> Any:
        self._seed()
        return method(self, *args, **kwargs)

    return seeded


# Every method that is inherited, and copying, must find the row's state in place.
for _name, _method in vars(np.random.Generator).items():
    _is_exposed = not _name.startswith("_") or _name == "__reduce__"
    if _is_exposed and callable(_method) and _name not in vars(LaneGenerator):
        setattr(LaneGenerator, _name, _seeding_first(_method))
