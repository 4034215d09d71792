"""How a forecast changes when an event calls other meters than the earlier ones did."""

from dataclasses import dataclass

import numpy as np

# How far a set of customers may be from the others, before anything is known of it: a standard deviation, as a share.
UNKNOWN_DOUBT = 0.5


@dataclass(frozen=True)
class Turnover:
    """Sums over the meters that the event will call, and over all that any of the events call.

    They count the `meters`, the `newcomers` and those `measured`. Of these last they add up what each `saved` in the
    earlier events, its square, and two figures that its saving would be in proportion to: `by_size` and `by_load`.
    """

    called: dict[str, float]
    everyone: dict[str, float]

    @property
    def newcomer_share(self) -> float:
        return self.called["newcomers"] / self.called["meters"]

    def factor_and_doubt(self, share_chance: float) -> tuple[float, float]:
        """Estimate how many times the earlier participants' saving these will deliver, for their size and their load.

        The second result is that factor's standard deviation.

        Source: drspark's own, as a ratio estimate that is shrunk toward 1; see docs/predict.md.
        """
        called, everyone, new = self.called, self.everyone, self.newcomer_share
        if not (called["measured"] and everyone["by_size"] and everyone["by_load"]):
            return 1.0, UNKNOWN_DOUBT * new
        part = (1 - share_chance) * called["by_size"] / everyone["by_size"]
        part += share_chance * called["by_load"] / everyone["by_load"]
        if not (expected := part * everyone["saved"]):
            return 1.0, UNKNOWN_DOUBT
        scatter = max(called["saved_squares"] - called["saved"] ** 2 / max(called["measured"], 2), 0)
        variance = scatter * max(1 - part, 0) / expected**2
        trust = UNKNOWN_DOUBT**2 / (UNKNOWN_DOUBT**2 + variance)
        factor = 1 + trust * (called["saved"] / expected - 1) * (1 - new)
        return factor, float(np.hypot(np.sqrt(trust * variance) * (1 - new), UNKNOWN_DOUBT * new))
