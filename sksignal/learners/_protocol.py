"""What XMC may ask of a learner or a density, beyond its public methods.

Users subclass ``Learner``, ``Density`` and the built-in learners, so the hooks begin
with an underscore and cannot clash with their names. Other packages reach the hooks
through the functions here, and never directly.

==================  ===================  =============================================
Hook                Function             Meaning
==================  ===================  =============================================
``_joint``          ``fits_jointly``     One fit serves all targets and many times.
``_rows_per_path``  ``rows_per_path``    The rows of a path that a pooled fit can use.
``_suggest``        ``suggest``          Settings for one trial of a search.
``_warmed_by``      ``warm_started``     A fit may start from a neighbouring one.
``_grow``           ``grow_forest``      Leaves keep one quantity, split on another.
``_quantiles``      ``leaf_quantiles``   Quantiles of what a forest's leaves keep.
``_mean_square``    ``leaf_mean_square`` Its mean square.
==================  ===================  =============================================

The first four only shape the calls of ``fit``, and a subclass inherits them. The last
three, and ``cheaper``, take the place of ``fit`` or ``predict``, so they are never used
for a subclass that overrides either.
"""

from typing import Any

from sklearn.base import clone

from sksignal._utils.typing import Array
from sksignal.learners._base import Density, Learner
from sksignal.learners._boosting import Boosting
from sksignal.learners._forest import Forest
from sksignal.learners._network import Network

#: Ranking windows takes only a rough fit: a small network, briefly trained, or trees
#: that learn fast and so stop early.
_ROUGH_HIDDEN = (32, 32)
_ROUGH_EPOCHS = 6
_ROUGH_LEARNING_RATE = 0.2


def _behaves_as(learner: Learner, built_in: type[Learner]) -> bool:
    """Tell whether ``learner`` is a ``built_in`` with that class's fit and predict."""
    kind = type(learner)
    return (
        issubclass(kind, built_in)
        and kind.fit is built_in.fit
        and kind.predict is built_in.predict
    )


def fits_jointly(learner: Learner) -> bool:
    """Tell whether one fit serves all targets, and many times of a changing model."""
    return learner._joint


def rows_per_path(learner: Learner | Density) -> float:
    """Return how many rows of each path a fit pooled over time can put to use."""
    return learner._rows_per_path


def has_search_space(learner: Learner | Density) -> bool:
    """Tell whether ``suggest`` has any settings to offer."""
    return type(learner)._suggest not in (Learner._suggest, Density._suggest)


def suggest(learner: Any, trial: Any) -> Any:
    """Return a copy of a learner or density with settings from an Optuna trial."""
    # A subclass's constructor may take only some of its parent's arguments.
    accepted = learner.get_params()
    settings = {k: v for k, v in learner._suggest(trial).items() if k in accepted}
    return clone(learner).set_params(**settings)


def cheaper(learner: Learner) -> Learner:
    """Return a quick stand-in with which to compare windows, or the learner itself."""
    if _behaves_as(learner, Network):
        return Network(hidden=_ROUGH_HIDDEN, epochs=_ROUGH_EPOCHS)
    if _behaves_as(learner, Boosting) and "learning_rate" in learner.get_params():
        return clone(learner).set_params(learning_rate=_ROUGH_LEARNING_RATE)
    return learner


def warm_started(density: Density, neighbour: Density | None) -> Density:
    """Let the next ``fit`` start from a fit at a neighbouring time, if that helps."""
    return density._warmed_by(neighbour)


def has_logpdf(density: Density) -> bool:
    """Tell whether a density can be evaluated, and not only drawn from."""
    return type(density).logpdf is not Density.logpdf


def has_leaf_quantiles(learner: Learner) -> bool:
    """Tell whether ``leaf_quantiles`` describes the law whose mean ``predict`` gives."""
    return _behaves_as(learner, Forest)


def grow_forest(X: Array, y: Array, split_targets: Array, **settings: Any) -> Forest:
    """Return a forest that splits on ``split_targets``, and keeps ``y`` in its leaves."""
    return Forest(**settings)._grow(X, y, split_targets)


def leaf_quantiles(forest: Forest, X: Array, levels: tuple[float, ...]) -> Array:
    """Return the quantiles, (n, n_levels), of the values in each row's leaves."""
    return forest._quantiles(X, levels)


def leaf_mean_square(forest: Forest, X: Array) -> Array:
    """Return the mean square, (n,), of the values in each row's leaves."""
    return forest._mean_square(X)
