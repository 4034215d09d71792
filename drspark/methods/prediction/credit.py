"""What a settlement rule will credit: the saving, plus what its baseline is off by."""

from dataclasses import dataclass, field

import numpy as np

from drspark.methods.prediction.response import Call, Expectation, Spread

# Before any event has shown it, a baseline's doubt: this share of the load, and this share of how far it is to be off.
LOAD_DOUBT, GAP_DOUBT = 0.03, 0.3
PRIOR_EVENTS = 1.5


@dataclass(frozen=True)
class Gap:
    """What a rule will make of a group's saving in one event. Arrays are kWh, of shape (event hours,)."""

    kwh: np.ndarray  # by which its baseline exceeds the forecast load
    most_kwh: np.ndarray | float = np.inf  # of a saving that it sees, if it counts exports as no load
    loss_factor: float = 1

    def credit_kwh(self, savings_kwh: np.ndarray) -> np.ndarray:
        return np.asarray(self.kwh + self.loss_factor * np.minimum(savings_kwh, self.most_kwh))


@dataclass
class CreditLearner:
    """Learns what the rule credits beyond the saving and the gap that was foreseen, as a share of the load.

    Pre-cooling in a rule's adjustment hours is one cause, and a cap on each meter's adjustment is another.

    Source: drspark's own; see docs/predict.md.
    """

    shares: list[float] = field(default_factory=list)

    def learn(self, call: Call, unexplained_kwh: np.ndarray) -> None:
        self.shares.append(unexplained_kwh.sum() / (call.load_scale_kw * call.called_share).sum())

    def expect(self, call: Call, saving: Expectation, gap: Gap) -> Expectation:
        weights, load_kwh = 0.95 ** np.arange(len(self.shares))[::-1], call.load_scale_kw * call.called_share
        # One event's figure is mostly that day's error in the load, so it is shrunk toward nothing.
        share = weights @ np.array(self.shares) / (weights.sum() + PRIOR_EVENTS)
        doubt_kwh = np.hypot(LOAD_DOUBT * load_kwh, GAP_DOUBT * np.minimum(np.abs(gap.kwh), load_kwh / 3))
        error = saving.error.plus(Spread.shared(doubt_kwh))
        # Where the floor binds, the credit varies with the load and not with the saving.
        seen = np.divide(
            gap.most_kwh, saving.savings_kwh, out=np.ones(len(load_kwh)), where=saving.savings_kwh > gap.most_kwh
        )
        spread = saving.spread.times(seen.mean(), seen.mean())
        return Expectation(gap.credit_kwh(saving.savings_kwh) + share * load_kwh, spread, error)
