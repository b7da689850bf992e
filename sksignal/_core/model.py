"""The class that every model inherits from."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sksignal._calendar.clock import Clock
from sksignal._calendar.times import as_times
from sksignal._core.diffuse import stand_in
from sksignal._core.inputs import read_exog
from sksignal._core.paths import Paths
from sksignal._core.process import Process
from sksignal._core.protocol import declared_names, warn_of_unused_parameters
from sksignal._core.rows import Rows, Step
from sksignal._core.simulation import draw_paths
from sksignal._parameters.free import Estimable
from sksignal._utils.checks import check_int
from sksignal._utils.errors import warn
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_rng, make_seed
from sksignal._utils.typing import Array, Seed
from sksignal.distributions import Law

#: A simulated cell is a float64 that is held twice: ordered by time, then by path.
_BYTES_PER_CELL = 16.0


class StateSpaceModel(Estimable):
    """A hidden state that moves through time and is observed with noise.

    ::

        x[0] ~ initial()
        x[t] ~ transition(x[t-1], step)
        y[t] ~ observation(x[t], step)

    A subclass stores its constructor's arguments under their own names and returns a
    law from each of :meth:`initial`, :meth:`transition` and :meth:`observation`. A
    model that is not Markov overrides :meth:`simulate` in their place.

    Attributes
    ----------
    state_names, observation_names : sequence of str, optional
        The labels of the output, and the columns of a series that are observed.
    exog_names : sequence of str, optional
        The columns of a series that are inputs, which reach the laws as ``step.exog``.
    time_unit : str, Timedelta or float, optional
        Unset, each row is one step. Set, as in ``"1D"``, ``step.dt`` comes from the
        series' index.
    time_invariant : bool, optional
        Whether the laws are the same at every row. Unset, it is true if they read
        neither ``step.t`` nor ``step.exog``.
    n_lags : int, optional
        Set, the transition and the observation may read ``step.past(k)``, the
        observations ``k`` rows back, for ``k`` up to ``n_lags``.
    presample : array-like, broadcast to (n_lags, n_observations), default=0
        The observations before the first row, oldest first.

    See Also
    --------
    sksignal.models.Structural : A model added together from parts, with no subclass.
    sksignal.models.LinearGaussian : A model given by its matrices.
    sksignal.Free : Marks a parameter as to be estimated.
    sksignal.Paths : Takes the place of a model that is simulated elsewhere.

    References
    ----------
    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal import StateSpaceModel
    >>> from sksignal.distributions import Normal, Poisson
    >>> class Population(StateSpaceModel):
    ...     def __init__(self, growth=0.1, noise=0.05):
    ...         self.growth = growth
    ...         self.noise = noise
    ...
    ...     def initial(self):
    ...         return Normal(3.0, 0.5)
    ...
    ...     def transition(self, x, step):
    ...         return Normal(x + self.growth * (1 - np.exp(x) / 50), self.noise)
    ...
    ...     def observation(self, x, step):
    ...         return Poisson(np.exp(x))
    >>> Population().simulate(n_steps=100, n_paths=5, random_state=0).states.shape
    (5, 100, 1)
    """

    state_names: Sequence[str] | None = None
    observation_names: Sequence[str] | None = None
    exog_names: Sequence[str] | None = None
    time_unit: Any = None
    time_invariant: bool | None = None

    def initial(self) -> Law:
        """Return the law of the state at the first row."""
        raise NotImplementedError(f"{type(self).__name__} must define initial().")

    def transition(self, x: Array, step: Step) -> Law:
        """Return the law of the state at a row, given the one before.

        Parameters
        ----------
        x : ndarray of shape (n, n_states)
            Previous states.
        step : object
            ``step.t`` is the 0-based position of the row being entered, ``step.dt``
            the time since the previous row, and ``step.exog`` the row's inputs.
            Under ``n_lags``, ``step.past(k=1)`` gives the observations ``k`` rows back,
            of shape (1 or n, n_observations).
        """
        raise NotImplementedError(f"{type(self).__name__} must define transition().")

    def observation(self, x: Array, step: Step) -> Law:
        """Return the law of a row's observations, given its state.

        Parameters
        ----------
        x : ndarray of shape (n, n_states)
            States at this row.
        step : object
            As in :meth:`transition`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define observation().")

    def simulate(
        self,
        n_steps: int,
        n_paths: int = 1,
        random_state: Seed = None,
        *,
        exog: Any = None,
        index: Any = None,
    ) -> Paths:
        """Draw independent paths of states and observations.

        A diffuse state starts from a Gaussian law around zero. Where the observation
        noise is additive, its standard deviation is 100 times the larger of the state's
        and the observation's noise, or 1,000 times under a ``LinearNormal`` transition.
        Elsewhere it is 10 times the state's noise.

        Parameters
        ----------
        n_steps, n_paths : int
            The length of each path, and their number.
        random_state : int, Generator or None, default=None
            The seed.
        exog : array-like of shape (n_steps, n_inputs), optional
            The inputs, where the model has ``exog_names``.
        index : pandas Index of length n_steps, optional
            The times. With a ``time_unit`` they set ``step.dt``.

        Returns
        -------
        Paths
            With arrays of shape ``(n_paths, n_steps, dim)``.
        """
        n_steps = check_int("n_steps", n_steps)
        n_paths = check_int("n_paths", n_paths)
        process = Process(self, from_laws=True)
        warn_of_unused_parameters(self)
        _check_size(process, n_steps, n_paths)
        if index is not None:
            index = pd.Index(index)
            if len(index) != n_steps:
                raise ValueError(f"index must hold {n_steps} times; got {len(index)}.")
        times = None if index is None else as_times(index)
        exog = read_exog(exog, declared_names(self, "exog_names"), n_steps, times)
        rows, kept = _rows_at(self._make_clock(), times, n_steps, exog)
        _check_size(process, len(rows), n_paths)  # Absent times may have added rows.
        rng = make_rng(make_seed(random_state), "simulate")
        drawn = draw_paths(process, rows, stand_in(process), rng, n_paths)
        return Paths(
            np.ascontiguousarray(drawn.states[kept].swapaxes(0, 1)),
            np.ascontiguousarray(drawn.observations[kept].swapaxes(0, 1)),
            exog=exog,
            index=index,
            model=deepcopy(self),
            time_invariant=drawn.time_invariant and len(rows) == n_steps,
        )

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "A model has no rows to split or transform. Pass "
            "model.simulate(n_steps, n_paths) or a series in its place."
        )

    def _simulates_from_laws(self) -> bool:
        return type(self).simulate is StateSpaceModel.simulate

    def _make_clock(self) -> Clock:
        return Clock(self.time_unit)

    def _label_states(self, n_states: int, columns: Sequence[str]) -> list[str]:
        """Return the states' names, given those of the observed columns."""
        declared = list(declared_names(self, "state_names"))
        return declared or [f"x{i}" for i in range(n_states)]

    def _unused_parameters(self) -> list[str]:
        """Return a message, with a remedy, for each given parameter without effect."""
        return []


def _check_size(process: Process, n_rows: int, n_paths: int) -> None:
    n_cells = n_rows * n_paths * (process.n_states + process.n_observations)
    check_memory(_BYTES_PER_CELL * n_cells, "The paths", "Lower n_paths or n_steps.")


def _rows_at(
    clock: Clock, times: pd.Index | None, n_steps: int, exog: Array | None
) -> tuple[Rows, slice | Array]:
    """Return the rows to simulate, and which of them are at ``times``."""
    rows = Rows(np.empty((n_steps, 0)), 0, clock.time_steps(times), exog)
    if times is None or not clock.counts_absent_times:
        return rows, slice(None)
    if not (times.is_monotonic_increasing and times.is_unique):
        raise ValueError("The times must increase.")
    steps, warning = clock.spacing(clock.calendar(times))
    if warning is not None:
        warn(warning)
    return (rows, slice(None)) if steps is None else rows.spread(np.append(1, steps))
