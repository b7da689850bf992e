"""What the XMC estimators share: their arguments, and the paths they learn from."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sksignal._algorithms.base import Engine
from sksignal._algorithms.xmc.algorithm import extremum_monte_carlo
from sksignal._algorithms.xmc.regularisation.choice import Choice
from sksignal._algorithms.xmc.settings import DEFAULT_STEPS, MIN_PATHS, Settings
from sksignal._algorithms.xmc.simulation.inputs import STEP_TOLERANCE
from sksignal._algorithms.xmc.simulation.sizing import Problem
from sksignal._algorithms.xmc.simulation.sources import Simulator
from sksignal._algorithms.xmc.simulation.targets import Target, apply_target
from sksignal._calendar.times import as_times
from sksignal._core.diffuse import noise_scale, stand_in
from sksignal._core.process import Process
from sksignal._core.protocol import clock_of
from sksignal._estimators.base import SignalEstimator
from sksignal._estimators.source import Prepared, Source
from sksignal._estimators.xmc_inputs import refuse_paths_with_inputs, typical_inputs
from sksignal._series.passes import rows_of
from sksignal._utils.checks import check_choice, check_int, check_levels
from sksignal._utils.errors import warn
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.learners import Boosting, Forest, ForestDensity, Learner, Network
from sksignal.learners._base import Outside
from sksignal.models import Paths

#: A rough allowance for the index arrays that describe one row of a window.
_BYTES_PER_SLOT = 64.0


def _check_resolvable(process: Process, learner: Any) -> None:
    """Warn where a diffuse start makes a chain's cells, or a tree's leaves, too coarse."""
    has_trees = isinstance(learner, Boosting | Forest | ForestDensity)
    is_piecewise_constant = has_trees or learner == "chain"
    if (
        is_piecewise_constant
        and process.diffuse.any()
        and noise_scale(process, None)[2]
    ):
        warn(
            "The chain and trees cannot resolve the wide law that stands in for "
            f"{process.name}'s diffuse start, so they will be far off. Give the model "
            "an initial law near the data, or use learner='auto'."
        )


def _fitted_attributes(choice: Choice) -> dict[str, Any]:
    """Return ``learner_``, ``comparison_`` and the others that describe the choice."""
    winner = choice.winner
    table = pd.DataFrame(choice.candidates).set_index("name").rename_axis("learner")
    comparison = table[["window", "loss"]].astype({"window": "Int64"})
    is_winner = comparison.index == winner.name
    comparison["coverage"] = np.where(is_winner, choice.coverage, np.nan)
    attributes = {
        "learner_": getattr(winner.learner, "regressor", winner.name),
        "window_": winner.window,
        "steady_state_": choice.steady_state,
        "comparison_": comparison.sort_values("loss"),
    }
    if winner.learner is not None:
        attributes["learner_params_"] = winner.learner.get_params(deep=False)
    return attributes


class XMCEstimator(SignalEstimator):
    """An estimator that is trained on paths, which it simulates or is given."""

    _infers_at_once: ClassVar[bool] = False
    _learners: ClassVar[dict[str, type]] = {
        "boosting": Boosting,
        "forest": Forest,
        "network": Network,
    }
    learner: Any
    window: int | None
    n_paths: int | None
    n_steps: int | None
    steady_state: int | str
    tune: int
    loss: str
    quantiles: Any
    target: Any
    inputs: Any = None  # Estimators that were stored without it have none.

    @abstractmethod
    def _lead(self) -> int:
        """Return how many rows after its own an estimate may use."""

    def _train(self, problem: Problem, settings: Settings) -> tuple[Engine, Choice]:
        """Return the engine with its main regressions fitted, and what was chosen."""
        check_choice("loss", self.loss, ("mean", "median", "mode"))
        return extremum_monte_carlo(problem, settings, self.loss, self._workers())

    def _prepare(self, source: Source) -> Prepared:
        levels = (
            () if self.quantiles is None else check_levels("quantiles", self.quantiles)
        )
        settings = self._settings(source)
        window_bytes = _BYTES_PER_SLOT * (settings.window or 0)
        check_memory(window_bytes, "The window", "Lower window.")
        refuse_paths_with_inputs(source, self.inputs)
        process = None
        attributes: dict[str, Any] = {}
        if source.model is None and source.paths is not None:
            names = [f"x{i}" for i in range(source.paths.states.shape[2])]
        else:
            process, names, attributes = self._resolve(source)
        target, names = self._target(names)

        if process is None or source.from_paths:
            assert source.paths is not None
            problem = self._from_paths(source.paths, process, target, settings)
        else:
            problem = self._from_model(source, process, target, settings)
            paths = problem.paths
            is_invariant = isinstance(paths, Simulator) and paths.time_invariant
            if self.n_steps is None and is_invariant and settings.may_pool:
                # Such a model will be asked about longer series than a short fitted one.
                n_steps = max(settings.n_steps, DEFAULT_STEPS)
                settings = replace(settings, n_steps=n_steps)
        engine, choice = self._train(problem, settings)

        if callable(target):
            n_targets = choice.engine.data.n_responses("states")
            names = [f"target{i}" for i in range(n_targets)]
        attributes |= _fitted_attributes(choice)
        attributes |= {"_levels": levels, "_sampling_seed": settings.seed}
        return Prepared(engine, process, names, attributes)

    def _adapt(self, learner: Any) -> Any:
        """Return the object to train for a learner that is not given by name."""
        if not all(hasattr(learner, name) for name in ("fit", "predict", "get_params")):
            raise ValueError(
                f"learner must be a name or a scikit-learn regressor; got {learner!r}."
            )
        return learner if isinstance(learner, Learner) else Outside(learner)

    def _learner(self) -> Any:
        """Return the learner to train, or the name of one that has no object."""
        learner = self.learner
        if isinstance(learner, str):
            names = ("auto", "linear", "chain", "recurrent", *self._learners)
            check_choice("learner", learner, names)
            if learner in self._learners:
                learner = self._learners[learner]()
        else:
            learner = self._adapt(learner)
        if learner == "chain" and (self.window is not None or callable(self.target)):
            raise ValueError(
                "learner='chain' follows the state through the whole series, so it "
                "takes neither a window nor a function as target. Use learner='auto'."
            )
        if learner == "recurrent" and self.window is not None:
            raise ValueError(
                "learner='recurrent' sums up the whole series, so it takes no window. "
                "Leave window as None, or use learner='auto'."
            )
        return learner

    def _settings(self, source: Source) -> Settings:
        """Check the arguments, and return them as the algorithm takes them."""
        learner = self._learner()
        n_steps = DEFAULT_STEPS
        if source.paths is not None:
            n_steps = source.paths.shape[1]
        elif source.panel is not None:
            n_steps = max(
                len(rows_of(series, source.schema.clock))
                for series in source.panel.series
            )

        def optional(name: str, low: int = 1) -> int | None:
            value = getattr(self, name)
            return None if value in (None, "auto") else check_int(name, value, low)

        may_pool = self.steady_state is not False
        return Settings(
            learner=learner,
            window=optional("window"),
            lead=self._lead(),
            steady_state=optional("steady_state", 0) if may_pool else None,
            tune=optional("tune", 0) or 0,
            n_paths=optional("n_paths", MIN_PATHS),
            n_steps=optional("n_steps") or n_steps,
            seed=self._seed(),
            may_pool=may_pool,
        )

    def _from_paths(
        self, paths: Paths, process: Process | None, target: Target, settings: Settings
    ) -> Problem:
        """Return the problem of learning from the paths that ``fit`` was given."""
        n_paths, n_steps = paths.shape[:2]
        for name, asked, given in (
            ("n_paths", settings.n_paths or n_paths, n_paths),
            ("n_steps", settings.n_steps, n_steps),
        ):
            if asked != given:
                warn(
                    f"{name}={asked} has no effect: {type(self).__name__} learns from "
                    f"the {n_paths} paths of {n_steps} rows that fit was given. Leave "
                    f"{name} as None, or pass model= to have paths simulated."
                )
        steps = None
        if process is not None and paths.index is not None:
            steps = clock_of(process.model).time_steps(as_times(pd.Index(paths.index)))
        dt = 1.0 if steps is None else float(steps[-1])
        if steps is not None and not np.allclose(steps[1:], dt, rtol=STEP_TOLERANCE):
            warn(
                f"The paths have uneven time steps, but {type(self).__name__} learns "
                f"from them as if every step were {dt:g} time_unit, so its estimates are "
                "off. Use fit(model), with the typical times as inputs=."
            )
        return Problem(paths, target, process, dt)

    def _from_model(
        self, source: Source, process: Process, target: Target, settings: Settings
    ) -> Problem:
        """Return the problem of learning from paths that are yet to be simulated."""
        clock = source.schema.clock
        rows = rows_of(source.panel.series[0], clock) if source.panel else None
        inputs, dt = typical_inputs(source, self.inputs, process, settings)
        diffuse = stand_in(process, rows)
        simulator = Simulator(process, diffuse, dt, settings.seed, inputs)
        _check_resolvable(process, settings.learner)
        return Problem(simulator, target, process, dt)

    def _target(self, names: list[str]) -> tuple[Target, list[str]]:
        """Return the target, with states given by position, and the names of its columns."""
        if self.target is None or callable(self.target):
            return self.target, names
        places = {key: i for i, name in enumerate(names) for key in (i, name)}
        wanted = [self.target] if np.ndim(self.target) == 0 else list(self.target)
        if not wanted or any(state not in places for state in wanted):
            raise ValueError(
                "target must be a function of Paths, or names or positions of states "
                f"among {names}; got {self.target!r}."
            )
        chosen = [places[state] for state in wanted]
        return chosen, [names[i] for i in chosen]

    def _truth(self, paths: Paths) -> Array:
        if self.target is None:
            return paths.states
        engine: Any = self._fitted().engine
        by_time = paths.states.swapaxes(0, 1), paths.observations.swapaxes(0, 1)
        return apply_target(engine.data.standardiser.target, *by_time).swapaxes(0, 1)
