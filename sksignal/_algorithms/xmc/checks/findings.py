"""Running the checks at the end of a fit, and warning of what they found."""

from dataclasses import dataclass, field, replace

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
from sksignal._algorithms.xmc.simulation.sizing import is_only_linear
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._utils.errors import warn


@dataclass
class Findings:
    """What later calls are to be warned of.

    Attributes
    ----------
    unsteady_from : int or None
        The row from which the steady state fails; None if it holds.
    likelihood : Cache
        Under the key None, the check of the density. A windowed learner's is made when
        that density is trained.
    """

    unsteady_from: int | None
    likelihood: Cache[None, LikelihoodCheck] = field(default_factory=Cache)

    def warn_if_unsteady(self, stop: int) -> None:
        """Warn of a series that has ``stop`` rows so far."""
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
    choice: Choice, validation: Validation, settings: Settings, judge: bool = True
) -> tuple[Choice, Findings | None]:
    """Check the winner; return the choice as that corrects it, and the findings.

    Its loss and coverage are measured only if ``judge``.
    """
    engine = choice.engine
    if not isinstance(engine, ChainEngine | WindowedEngine):
        return choice, None  # The recurrent learner is judged as it is trained.
    times, horizon = validation.on(engine.data).times, max(-settings.lead, 0)
    if judge:
        loss, coverage = loss_and_coverage(engine, times, horizon)
        candidates = [
            one._replace(loss=loss) if np.isnan(one.loss) else one
            for one in choice.candidates
        ]
        choice = choice._replace(candidates=candidates, coverage=coverage)

    findings = Findings(unsteady_from=None)
    # For a linear Gaussian model, the choice of the window has warned of what it omits.
    if not is_only_linear(engine.data, replace(settings, learner="auto")):
        chose_window = settings.window is None
        findings.unsteady_from = first_unsteady_row(
            engine, times, horizon, chose_window
        )
    if findings.unsteady_from is not None:
        choice = choice._replace(steady_state=None)
    if isinstance(engine, ChainEngine):
        findings.of_likelihood(engine)  # Now, so that no later call need simulate.
    return choice, findings
