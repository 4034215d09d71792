"""What a settlement rule will credit: the saving, plus what its baseline is off by."""

from dataclasses import dataclass, field

import numpy as np

from drspark.methods.prediction.response import Call, Expectation, Spread

# Before any event has shown it, a baseline's doubt: this share of the load, and this share of how far it is to be off.
LOAD_DOUBT, GAP_DOUBT = 0.03, 0.3
PRIOR_EVENTS = 1.5


@dataclass
class CreditLearner:
    """Learns what the rule credits beyond the saving and the gap that was foreseen, as a share of the load.

    Pre-cooling in a rule's adjustment hours is one cause, and a cap on each meter's adjustment is another.

    Source: drspark's own; see docs/predict.md.
    """

    shares: list[float] = field(default_factory=list)

    def learn(self, call: Call, unexplained_kwh: np.ndarray) -> None:
        self.shares.append(unexplained_kwh.sum() / (call.load_scale_kw * call.called_share).sum())

    def expect(self, call: Call, saving: Expectation, gap_kwh: np.ndarray) -> Expectation:
        weights, load_kwh = 0.95 ** np.arange(len(self.shares))[::-1], call.load_scale_kw * call.called_share
        # One event's figure is mostly that day's error in the load, so it is shrunk toward nothing.
        share = weights @ np.array(self.shares) / (weights.sum() + PRIOR_EVENTS)
        doubt_kwh = np.hypot(LOAD_DOUBT * load_kwh, GAP_DOUBT * np.minimum(np.abs(gap_kwh), load_kwh / 3))
        error = saving.error.plus(Spread.shared(doubt_kwh))
        return Expectation(saving.savings_kwh + gap_kwh + share * load_kwh, saving.spread, error)
