"""A model with all its parameters given, checked and ready for the algorithms."""

from contextlib import suppress
from copy import copy
from functools import cached_property, partial

import numpy as np

from sksignal._core.finite import FiniteStates, find_states
from sksignal._core.past import (
    PathByPath,
    declared_lags,
    presample_of,
    takes_many_pasts,
)
from sksignal._core.protocol import Model, Signal, declared_names, defined_at, shortcut
from sksignal._core.rows import Step
from sksignal._parameters.protocol import free_names
from sksignal._utils.angles import NO_COLUMNS
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.distributions._base import Law, Support, circular_columns
from sksignal.distributions._foreign import as_law
from sksignal.distributions._protocol import (
    as_affine,
    dimension,
    per_row,
    pin_diffuse,
    supports_of,
)

#: The probe moves this many states through this many rows, so that it also meets the
#: branches of a law that only some states take.
_PROBE_STATES = 200
_PROBE_ROWS = 5
#: Probes shift the example state by this much, since a noise that grows with the state
#: vanishes at zero.
_PROBE_SHIFT = 0.5
#: A law may hold about four float64 matrices of its width squared while it is probed.
_BYTES_PER_ENTRY = 32.0
#: A law that reads the past must be given one before it shows how many columns it has.
#: Without ``observation_names``, up to this many are tried.
_MOST_TRIED_COLUMNS = 64
#: Such a law is then given this many paths, each with its own past, to see whether it
#: tells them apart.
_PROBE_PASTS = 7


class Process:
    """Calls a model's methods and checks what they return.

    Attributes
    ----------
    has_laws : bool
        False for a model that only overrides ``simulate``.
    simulates_itself : bool
        Whether paths come from the model's own ``simulate``.
    n_states, n_observations : int
    example : ndarray of shape (1, n_states)
        A first state, at which the types of the laws are inspected.
    diffuse : ndarray of shape (n_states,)
        Flags for the states with a flat initial law.
    reads : dict
        For ``"transition"`` and ``"observation"``, the attributes of ``step`` it reads.
    n_lags : int
        The model's ``n_lags`` if its laws read ``step.past``, and otherwise 0, since a
        model may have an attribute of that name for another purpose.
    """

    def __init__(self, model: Model, *, from_laws: bool = False) -> None:
        self.model = model
        self.name = type(model).__name__
        if free := free_names(model):
            raise ValueError(
                f"{self.name} has free parameters: {', '.join(free)}. Give them "
                "values, or estimate them from a series X with "
                "Estimator(model).fit(X) or sksignal.estimate(model, X)."
            )
        self.simulates_itself = not (from_laws or model._simulates_from_laws())
        self.has_laws = not self.simulates_itself or (
            defined_at(model, "simulate") >= defined_at(model, "transition")
        )
        self.reads: dict[str, set[str]] = {}
        self.n_lags = 0
        self._presample: Array | None = None
        self._path_by_path: set[str] = set()
        with np.errstate(all="ignore"):
            if self.has_laws:
                self._probe_laws()
            else:
                self._probe_simulation()
        for attribute, count in [
            ("state_names", self.n_states),
            ("observation_names", self.n_observations),
        ]:
            if (names := declared_names(model, attribute)) and len(names) != count:
                raise ValueError(
                    f"{self.name}.{attribute} must hold {count} names; got {names}."
                )

    def _probe_laws(self) -> None:
        """Call each law, to find its width and what it reads, and to check its shapes."""
        # With a single row, no parameter's shape can be read in two ways.
        rng = np.random.default_rng(0)
        law, self.diffuse = self.initial()
        x = self.example = law.sample(rng, 1)
        self.n_states = x.shape[1]
        readers = self._readers_of_the_past()
        if readers:
            self.n_lags = declared_lags(self.model)
            self._presample = presample_of(
                self.model, self.n_lags, self._count_columns()
            )
        widths = {}
        for method in ("transition", "observation"):
            step = self.example_step()
            law = self._call(method, x, step)
            widths[method] = dimension(law) or law.sample(rng, 1).shape[1]
            self.reads[method] = step._read | ({"past"} if method in readers else set())
        if widths["transition"] != self.n_states:
            raise ValueError(
                f"{self.name}.initial() gives {self.n_states} states, but "
                f"transition() gives {widths['transition']}."
            )
        self.n_observations = widths["observation"]
        self._check_draw_shapes(widths, rng)
        if not all(as_affine(self.example_law(method), x) for method in widths):
            self._probe_reads(rng)
        self._path_by_path = {m for m in readers if not self._takes_many_pasts(m)}

    def _check_draw_shapes(
        self, widths: dict[str, int], rng: np.random.Generator
    ) -> None:
        """Refuse a law that does not draw one row for each of several states."""
        n = max(widths.values()) + 2  # So that rows cannot be mistaken for columns.
        size = _BYTES_PER_ENTRY * n * n
        check_memory(size, f"Checking {self.name}", "Give it fewer columns.")
        x = np.repeat(self.example, n, axis=0)
        for method, width in widths.items():
            law = self._call(method, x, self.example_step())
            if not dimension(law) and (shape := law.sample(rng, n).shape) != (n, width):
                raise ValueError(
                    f"{self.name}.{method}() drew shape {shape} for {n} states, not "
                    f"{(n, width)}. Give the noise the shape (n, dim), as x has."
                )

    def _readers_of_the_past(self) -> set[str]:
        """Return the methods that call ``step.past`` at row 1 or at row n_lags + 1."""
        if not hasattr(self.model, "n_lags"):
            return set()
        readers = set()
        n_lags = self.model.n_lags
        later = n_lags + 1 if isinstance(n_lags, int | np.integer) else 1
        for method in ("transition", "observation"):
            for t in {1, int(later)}:
                step = Step(t, 1.0, self.example_step().exog)
                # The call fails if it reads the past, which this step does not have.
                with suppress(Exception):
                    law = self._call(method, self.example, step)
                    law.sample(np.random.default_rng(0), 1)
                if "past" in step._read:
                    readers.add(method)
        return readers

    def _count_columns(self) -> int:
        """Return the number of observed columns, by trying pasts of growing width."""
        if names := declared_names(self.model, "observation_names"):
            return len(names)
        errors = []
        for n_columns in range(1, _MOST_TRIED_COLUMNS + 1):
            self._presample = np.zeros((self.n_lags, n_columns))
            with suppress(ValueError):
                self._presample = presample_of(self.model, self.n_lags, n_columns)
            try:
                law = self.example_law("observation")
                return int(law.sample(np.random.default_rng(0), 1).shape[1])
            except (IndexError, ValueError) as error:
                errors.append(error)
        errors[0].add_note(
            f"If {self.name} observes several columns, list them in observation_names, "
            "so that step.past has their number."
        )
        raise errors[0]

    def _takes_many_pasts(self, method: str) -> bool:
        x = np.repeat(self.example + _PROBE_SHIFT, _PROBE_PASTS, axis=0)
        if not self.diffuse.any():
            x = self.initial()[0].sample(np.random.default_rng(0), _PROBE_PASTS)
        # The pasts are drawn, so that they lie in the laws' domain. The first is replaced
        # by the example's, in case the draws are all equal.
        step = self.example_step()
        law = self.observation(np.repeat(x, self.n_lags, axis=0), step)
        draws = law.sample(np.random.default_rng(0), _PROBE_PASTS * self.n_lags)
        pasts = draws.reshape(self.n_lags, _PROBE_PASTS, -1).copy()
        pasts[:, 0] = step._earlier
        step = Step(self.n_lags + 1, 1.0, step.exog, pasts)
        return takes_many_pasts(getattr(self, method), x, step)

    def _probe_reads(self, rng: np.random.Generator) -> None:
        """Record what the laws read of a step while drawing, and at other states."""
        x = self.initial()[0].sample(rng, _PROBE_STATES)
        x = x + self.diffuse * rng.standard_normal(x.shape)
        for _ in range(_PROBE_ROWS):
            for method in ("observation", "transition"):
                step = self.example_step()
                # A user's law may fail in any way at these states, or have no density.
                with suppress(Exception):
                    law = getattr(self, method)(x, step)
                    draws = law.sample(rng, len(x))
                    x = draws if method == "transition" else x
                    law.logpdf(draws)
                self.reads[method] |= step._read

    def _probe_simulation(self) -> None:
        n_inputs = len(declared_names(self.model, "exog_names"))
        n_steps, n_paths = 3, 2
        inputs = {"exog": np.ones((n_steps, n_inputs))} if n_inputs else {}
        paths = self.model.simulate(n_steps, n_paths, 0, **inputs)
        self.n_states = paths.states.shape[2]
        self.n_observations = paths.observations.shape[2]
        self.diffuse = np.zeros(self.n_states, dtype=bool)
        reads = set() if paths.time_invariant else {"t"}
        self.reads = {"transition": reads, "observation": reads}

    def at(self, model: Model) -> "Process":
        """Return this process at other values of the parameters, without new checks."""
        process = copy(self)
        process.model = model
        if self.n_lags:
            process._presample = presample_of(model, self.n_lags, self.n_observations)
        return process

    def example_step(self) -> Step:
        """Return a step on which to look at the type of a law."""
        exog = np.ones(len(declared_names(self.model, "exog_names")))
        if self._presample is None:
            return Step(1, 1.0, exog)
        # A past of zero would hide whatever it multiplies.
        past = np.where(self._presample == 0, 1.0, self._presample)
        return Step(self.n_lags, 1.0, exog, past)

    def with_presample(self, step: Step) -> Step:
        """Return ``step``, ready for a function of the user's to read its past."""
        step._presample = self._presample
        return step

    def past_of(self, step: Step) -> Array:
        """Return the rows before ``step``, oldest first, with NaN where missing.

        The shape is (n_lags, 1 or n, n_observations).
        """
        step = self.with_presample(step)
        rows = [step._row_back(k) for k in range(self.n_lags, 0, -1)]
        return np.stack(np.broadcast_arrays(*rows))

    def example_law(self, method: str) -> Law:
        """Return what ``method`` gives for one state, to look at its type."""
        with np.errstate(all="ignore"):
            return self._call(method, self.example, self.example_step())

    def has_density(self, method: str) -> bool:
        """Tell whether the law that ``method`` returns has a density."""
        x = self.example + _PROBE_SHIFT * self.diffuse
        with np.errstate(all="ignore"):
            law = self._call(method, x, self.example_step())
            try:
                law.logpdf(law.sample(np.random.default_rng(0), 1))
            except ValueError:
                return False
        return True

    def _next_states(self) -> Array:
        """Draw states from the transition out of the example state."""
        x = np.repeat(self.example, _PROBE_STATES, axis=0)
        rng = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            return self.transition(x, self.example_step()).sample(rng, len(x))

    @cached_property
    def noiseless_states(self) -> list[int]:
        """The states that start uncertain, and that no noise reaches afterwards."""
        if self.n_lags:
            return []
        rng = np.random.default_rng(0)
        n = _PROBE_STATES
        first = self.initial()[0].sample(rng, n)
        x = np.repeat(self.example, n, axis=0)
        with np.errstate(all="ignore"), suppress(ValueError):
            # Noise may take a row for each state to reach the last of a chain of lags.
            for _ in range(self.n_states):
                x = self.transition(x, self.example_step()).sample(rng, n)
            is_uncertain = self.diffuse | (np.ptp(first, axis=0) > 0)
            return np.flatnonzero(is_uncertain & (np.ptp(x, axis=0) == 0)).tolist()
        return []

    @property
    def jumps(self) -> bool:
        """Whether some state moves among whole numbers only."""
        if any(support.integer for support in self.state_supports):
            return True
        draws = self._next_states()
        whole = (draws == draws.round()).all(axis=0)
        return bool((whole & (np.ptp(draws, axis=0) > 0)).any())

    @property
    def is_continuous(self) -> bool:
        """Whether no state is confined to whole numbers, and some draw is fractional."""
        return not self.jumps and bool((self._next_states() % 1).any())

    def is_same_at_every_row(self, method: str) -> bool:
        """Tell whether one step, any at all, can stand for all rows in ``method``."""
        return self.model.time_invariant is not False and not self.reads[method]

    @property
    def signal(self) -> Signal | None:
        """The one number through which the state is observed, if that is declared."""
        declared = shortcut(self.model, "signal")
        return None if declared is None else declared()

    def require_laws(self, user: str) -> None:
        """Refuse a model that can only be simulated as a whole."""
        if not self.has_laws:
            raise ValueError(
                f"{user} needs a model's initial, transition and observation laws, and "
                f"{self.name} overrides simulate() in their place. XMCFilter works "
                "without them."
            )

    @cached_property
    def time_invariant(self) -> bool:
        """Whether the laws are the same at all rows that are equally far apart."""
        if self.model.time_invariant is not None:
            return bool(self.model.time_invariant)
        return not any(reads - {"dt", "past"} for reads in self.reads.values())

    @cached_property
    def supports(self) -> list[Support]:
        """The values that each observed column can take."""
        if not self.has_laws:
            return [Support()] * self.n_observations
        return supports_of(self.example_law("observation"), self.n_observations)

    @cached_property
    def state_supports(self) -> list[Support]:
        """The values that each state can take, as its transition's law declares them."""
        if not self.has_laws:
            return [Support()] * self.n_states
        return supports_of(self.example_law("transition"), self.n_states)

    @cached_property
    def finite_states(self) -> FiniteStates | None:
        """The values of a state that is made of labels, and None for any other."""
        if not self.has_laws:
            return None
        # The enumeration follows labels of zero probability too. These may take a count
        # outside the domain of the transition, which then raises.
        with suppress(ValueError, IndexError), np.errstate(all="ignore"):
            return find_states(
                self.initial()[0], lambda x: self.transition(x, self.example_step())
            )
        return None

    def circular(self, of: str) -> Array:
        """Return the positions of the angles among the "states" or "observations"."""
        return self._circular.get(of, NO_COLUMNS)

    @cached_property
    def _circular(self) -> dict[str, Array]:
        states = circular_columns(self.state_supports)
        if self.has_laws:
            # An angle that moves without noise shows itself only in its first law.
            first = supports_of(self.initial()[0], self.n_states)
            states = np.union1d(states, circular_columns(first))
        return {"states": states, "observations": circular_columns(self.supports)}

    def initial(self) -> tuple[Law, Array]:
        """Return the first law with its diffuse states at zero, and their flags."""
        return pin_diffuse(as_law(self.model.initial(), f"{self.name}.initial()"))

    def transition(self, x: Array, step: Step) -> Law:
        """Return the law of the states at ``step``, given the previous ones."""
        return self._checked_law("transition", x, step, self.n_states)

    def observation(self, x: Array, step: Step) -> Law:
        """Return the law of the observations at ``step``, given its states."""
        return self._checked_law("observation", x, step, self.n_observations)

    def _call(self, method: str, x: Array, step: Step) -> Law:
        step._presample = self._presample
        # The method gets a copy, since it may write ``x += ...``.
        law = getattr(self.model, method)(x.copy(), step)
        # This is ``isinstance``, without the slow check of an abstract class.
        if Law in type(law).__mro__:
            return law  # type: ignore[no-any-return]
        return as_law(law, f"{self.name}.{method}()")

    def _checked_law(self, method: str, x: Array, step: Step, dim: int) -> Law:
        """Return the law that ``method`` gives, checked to have ``dim`` columns."""
        if method in self._path_by_path and len(x) > 1 and step._earlier.ndim == 3:
            own = step.after(step._earlier[-self.n_lags :])
            return PathByPath(partial(self._checked_law, method, dim=dim), x, own)
        law = self._call(method, x, step)
        if dimension(law) != dim:
            # A parameter such as x[:, 0] holds one value per row, not per column.
            law = per_row(law, len(x))
            if dimension(law) not in (dim, None):
                raise ValueError(
                    f"{self.name}.{method}() must give {dim} columns, but gave "
                    f"{dimension(law)} for {len(x)} states. Keep parameters two-dimensional: "
                    "write x[:, [0]] for x[:, 0]."
                )
        return law
