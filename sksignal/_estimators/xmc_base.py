"""What the XMC estimators share: their arguments, and the paths they learn from."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sksignal._algorithms.base import Engine
from sksignal._algorithms.xmc.engine import XMCEngine
from sksignal._algorithms.xmc.sample import Sample, Simulation, Target, apply_target
from sksignal._algorithms.xmc.training import Settings, Trained, simulated_sample, train
from sksignal._algorithms.xmc.windowed import WindowedEngine
from sksignal._core.clock import time_steps
from sksignal._core.diffuse import noise_scale, stand_in
from sksignal._core.process import Process
from sksignal._core.system import nonlinear_part
from sksignal._estimators.base import Prepared, SignalEstimator, Source
from sksignal._utils.checks import check_choice, check_int, check_levels
from sksignal._utils.errors import warn
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.learners import Boosting, Forest, ForestDensity, Learner, Network
from sksignal.learners._base import Outside
from sksignal.models import Paths


def is_linear_gaussian(process: Process | None) -> bool:
    """Tell whether least squares are known to be the best learner."""
    return process is not None and not nonlinear_part(process)


def _check_resolvable(simulation: Simulation, learner: Any) -> None:
    """Warn where cells or leaves would be wider than the noise."""
    process = simulation.process
    stepwise = learner == "chain" or isinstance(
        learner, Boosting | Forest | ForestDensity
    )
    if stepwise and process.diffuse.any() and noise_scale(process, None)[2]:
        warn(
            "The chain and trees cannot resolve the wide law that stands in for "
            f"{process.name}'s diffuse start, so they will be far off. Give the model "
            "an initial law near the data, or use learner='auto'."
        )


class XMCEstimator(SignalEstimator):
    """Simulates, or takes the given paths, and trains."""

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

    def _lead(self) -> int:
        """Return how many rows after its own an estimate may use."""
        raise NotImplementedError

    def _train(
        self, sample: Sample, settings: Settings, process: Process | None
    ) -> tuple[Trained, Engine]:
        """Return what was chosen, and the engine with its main regressions fitted."""
        check_choice("loss", self.loss, ("mean", "median", "mode"))
        trained = train(sample, settings, is_linear_gaussian(process))
        if isinstance(trained.engine, WindowedEngine):
            trained.engine.prepare()
        extrapolates = trained.choice.name == "linear"
        return trained, XMCEngine.around(
            trained.engine, trained.sample, self.loss, extrapolates
        )

    def _prepare(self, source: Source) -> Prepared:
        levels = (
            () if self.quantiles is None else check_levels("quantiles", self.quantiles)
        )
        settings = self._settings(source)
        check_memory(64.0 * (settings.window or 0), "The window", "Lower window.")
        sample, process, names, attributes = self._sample(source, settings)
        if settings.steady_state is not None and not sample.invariant:
            raise ValueError(
                "steady_state reuses a regression at later rows, which is wrong for a "
                "model that changes with time. Leave it at 'auto'."
            )
        trained, engine = self._train(sample, settings, process)
        choice = trained.choice
        table = pd.DataFrame(trained.entries).set_index("name").rename_axis("learner")
        attributes |= {
            "learner_": getattr(choice.learner, "regressor", choice.name),
            "window_": choice.window,
            "steady_state_": trained.steady_state,
            "comparison_": table[["window", "loss"]]
            .astype({"window": "Int64"})
            .sort_values("loss"),
            "_levels": levels,
            "_sampling_seed": settings.seed,
        }
        if choice.learner is not None:
            attributes["learner_params_"] = choice.learner.get_params(deep=False)
        return Prepared(engine, process, names, attributes)

    def _adapt(self, learner: Any) -> Any:
        """Return the object to train for a learner that is not given by name."""
        if not all(hasattr(learner, name) for name in ("fit", "predict", "get_params")):
            raise ValueError(
                f"learner must be a name or a scikit-learn regressor; got {learner!r}."
            )
        return learner if isinstance(learner, Learner) else Outside(learner)

    def _settings(self, source: Source) -> Settings:
        learner = self.learner
        if isinstance(learner, str):
            check_choice(
                "learner", learner, ("auto", "linear", "chain", *self._learners)
            )
            learner = (
                self._learners[learner]() if learner in self._learners else learner
            )
        else:
            learner = self._adapt(learner)
        if learner == "chain" and (self.window is not None or callable(self.target)):
            raise ValueError(
                "learner='chain' follows the state through the whole series, so it "
                "takes neither a window nor a function as target. Use learner='auto'."
            )
        n_steps = 100
        if source.paths is not None:
            n_steps = source.paths.shape[1]
        elif source.panel is not None:
            n_steps = max(len(series.values) for series in source.panel.series)

        def optional(name: str, low: int = 1) -> int | None:
            value = getattr(self, name)
            unset = value in (None, "auto") or (
                name == "steady_state" and value is False
            )
            return None if unset else check_int(name, value, low)

        return Settings(
            learner, optional("window"), self._lead(), optional("steady_state", 0),
            optional("tune", 0) or 0, optional("n_paths", 20), optional("n_steps") or n_steps,
            self._seed(), self.steady_state is not False,
        )  # fmt: skip

    def _sample(
        self, source: Source, settings: Settings
    ) -> tuple[Sample, Process | None, list[str], dict[str, Any]]:
        if source.schema.inputs or (
            source.from_paths and source.paths and source.paths.exog is not None
        ):
            raise ValueError(
                f"{type(self).__name__} cannot take the inputs in exog_names "
                f"{list(source.schema.inputs)}: its regressions would hold for one run "
                "of their values only. Use a Kalman or particle method."
            )
        process = None
        attributes: dict[str, Any] = {}
        if source.model is None and source.paths is not None:
            names = [f"x{i}" for i in range(source.paths.states.shape[2])]
        else:
            process, names, attributes = self._resolve(source)
        target, names = self._target(names)
        if process is None or source.from_paths:
            assert source.paths is not None
            sample = Sample.given(
                source.paths, target, settings.pooled, self._workers()
            )
            unit = process and process.model.time_unit
            steps = time_steps(source.paths.index, unit)
            dt = 1.0 if steps is None else float(steps[-1])
        else:
            unit = process.model.time_unit
            rows = source.panel.series[0].rows(unit) if source.panel else None
            dt = 1.0 if not rows or rows.dt is None or len(rows) < 2 else rows.dt[1]
            simulation = Simulation(process, stand_in(process, rows), dt, settings.seed)
            _check_resolvable(simulation, settings.learner)
            if self.n_steps is None and process.time_invariant and settings.pooled:
                # Such a model will be asked about longer series than a short fitted one.
                settings = replace(settings, n_steps=max(settings.n_steps, 100))
            sample = simulated_sample(simulation, target, settings, self._workers())
        sample.process, sample.dt = process, dt
        if callable(target):
            names = [f"target{i}" for i in range(len(sample.scales["states"].unit))]
        return sample, process, names, attributes

    def _target(self, names: list[str]) -> tuple[Target, list[str]]:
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
        return apply_target(engine.sample.target, *by_time).swapaxes(0, 1)
