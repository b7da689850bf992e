"""Which columns of a table are observations and which are inputs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral

from sksignal._calendar.clock import Clock
from sksignal._core.model import StateSpaceModel
from sksignal._core.protocol import clock_of, declared_names


@dataclass(frozen=True)
class Schema:
    """What is known of the columns, from the model and from the fitted series.

    Attributes
    ----------
    owner : str
        The name under which errors are reported.
    declared, inputs : tuple of str
        The model's ``observation_names`` and ``exog_names``.
    clock : Clock
        How the model counts time.
    fitted : tuple or None
        The labels of the fitted series, in its order.
    n_observed : int or None
        The number of observed columns, once it is known.
    numbered : bool
        Whether the fitted series was a frame with the default labels 0, 1 and so on.
        They name nothing, but a later frame with integer labels is matched to them.
    """

    owner: str
    declared: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    clock: Clock = field(default_factory=Clock)
    fitted: tuple[Hashable, ...] | None = None
    n_observed: int | None = None
    numbered: bool = False

    @classmethod
    def of(cls, model: StateSpaceModel, owner: str) -> "Schema":
        """Return what ``model`` declares."""
        declared = declared_names(model, "observation_names")
        inputs = declared_names(model, "exog_names")
        n_observed = len(declared) or None
        return cls(owner, declared, inputs, clock_of(model), n_observed=n_observed)

    def after_fit(
        self, labels: tuple[Hashable, ...] | None, n_observed: int
    ) -> "Schema":
        """Return the schema once a series with these labels is fitted."""
        return replace(self, fitted=labels, n_observed=n_observed)

    @property
    def observed(self) -> tuple[Hashable, ...]:
        """The labels of the observed columns; empty if there are none."""
        return self.declared or self._without_inputs(self.fitted or ())

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The labels of all the columns, inputs included; empty if they are unknown."""
        return self.fitted or (self.declared + self.inputs if self.declared else ())

    @property
    def n_columns(self) -> int:
        """The number of observed columns and inputs."""
        return (self.n_observed or 0) + len(self.inputs)

    def observed_names(self, n_observed: int) -> list[Hashable]:
        """Return the labels of the observed columns, or else ``y0``, ``y1`` and so on."""
        return list(self.observed) or [f"y{j}" for j in range(n_observed)]

    def _without_inputs(self, labels: Sequence[Hashable]) -> tuple[Hashable, ...]:
        return tuple(label for label in labels if label not in self.inputs)

    def select(self, labels: tuple[Hashable, ...] | None, width: int) -> list[int]:
        """Return the positions of the observed columns, followed by those of the inputs.

        The table has ``width`` columns, and its ``labels`` are None if it has none.
        """
        if labels is None and self.fitted and len(self.fitted) == width:
            labels = self.fitted
        elif self.numbered and labels and all(isinstance(c, Integral) for c in labels):
            by_number = Schema(self.owner, fitted=tuple(range(self.n_columns)))
            return by_number.select(labels, width)
        positions = list(range(width)) if labels is None else self._match(labels)
        expected = (self.n_observed or 1) + len(self.inputs)
        if len(positions) < expected or (self.n_observed and len(positions) > expected):
            inputs = f", then the inputs {list(self.inputs)}" if self.inputs else ""
            raise ValueError(
                f"X has {len(positions)} features, but {self.owner} is expecting "
                f"{expected} features as input: {self.n_observed or 1} observed"
                f"{inputs}. Rows are time, so a 1-D X is one column."
            )
        return positions

    def _match(self, labels: tuple[Hashable, ...]) -> list[int]:
        """Find the columns by label. Spare ones are allowed only if the model names its own."""
        if len(set(labels)) < len(labels):
            raise ValueError(f"X repeats a column name: {list(labels)}.")
        wanted = (self.observed or self._without_inputs(labels)) + self.inputs
        absent = [label for label in wanted if label not in labels]
        unseen = [label for label in labels if label not in wanted]
        if absent or (unseen and not self.declared):
            raise ValueError(
                f"{self.owner} expects the columns {list(wanted)}, matched by name. "
                f"X lacks {absent}, and also has {unseen}. Rename or select them."
            )
        return [labels.index(label) for label in wanted]
