"""Running the checks at the end of a fit, and warning of what they found."""

from dataclasses import dataclass, field

import numpy as np

from sksignal._algorithms.base import Engine
from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.checks.accuracy import loss_and_coverage
from sksignal._algorithms.xmc.checks.likelihood import LikelihoodCheck, check_likelihood
from sksignal._algorithms.xmc.checks.steady_state import first_unsteady_row
from sksignal._algorithms.xmc.regularisation.choice import Choice
from sksignal._algorithms.xmc.regularisation.validation import Validation
from sksignal._algorithms.xmc.settings import Settings
from sksignal._algorithms.xmc.simulation.sizing import is_linear_gaussian
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._utils.errors import warn


@dataclass
class Findings:
    """The outcome of the checks, from which later calls warn.

    Attributes
    ----------
    unsteady_from : int or None
        The row from which the steady state fails; None if it holds.
    likelihood : Cache
        Its one entry, under the key None, is the check of the predictive density. For a
        windowed learner that check waits until the density is first needed.
    """

    unsteady_from: int | None
    likelihood: Cache[None, LikelihoodCheck] = field(default_factory=Cache)

    def warn_if_unsteady(self, stop: int) -> None:
        """Warn if the steady state fails within a series of ``stop`` rows."""
        if self.unsteady_from is not None and stop > self.unsteady_from:
            warn(
                f"The estimates from position {self.unsteady_from} on are unreliable: on "
                "longer simulated paths XMC has no steady state, since it forgets earlier "
                "rows or its error grows. Fit with steady_state=False and with n_steps "
                "and window as long as the series, or use a particle method."
            )

    def of_likelihood(self, engine: Engine) -> LikelihoodCheck:
        """Return the check of the engine's density."""
        assert isinstance(engine, ChainEngine | WindowedEngine)
        return self.likelihood.get(None, lambda: check_likelihood(engine))


def check(
    choice: Choice,
    validation: Validation,
    settings: Settings,
    measure_accuracy: bool = True,
) -> tuple[Choice, Findings | None]:
    """Check the chosen learner, and return the updated choice and the findings.

    The choice gains the loss and the coverage if ``measure_accuracy``, and loses its
    steady state if longer paths do not confirm it.
    """
    engine = choice.engine
    if not isinstance(engine, ChainEngine | WindowedEngine):
        return choice, None  # The recurrent learner is validated as it is trained.
    times = validation.on(engine.data).times
    horizon = max(-settings.lead, 0)
    if measure_accuracy:
        loss, coverage = loss_and_coverage(engine, times, horizon)
        candidates = [
            one._replace(loss=loss) if np.isnan(one.loss) else one
            for one in choice.candidates
        ]
        choice = choice._replace(candidates=candidates, coverage=coverage)

    findings = Findings(unsteady_from=None)
    # For a linear Gaussian model, the choice of the window has warned if it is too short.
    if not is_linear_gaussian(engine.data):
        findings.unsteady_from = first_unsteady_row(
            engine, times, horizon, chose_window=settings.window is None
        )
    if findings.unsteady_from is not None:
        choice = choice._replace(steady_state=None)
    if isinstance(engine, ChainEngine):
        findings.of_likelihood(engine)  # Now, so that no later call need simulate.
    return choice, findings
