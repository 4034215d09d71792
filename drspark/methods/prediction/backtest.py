"""Forecasts with percentiles, whose spread is set by the errors of forecasting each earlier event in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtrit

from drspark.methods.prediction.credit import CreditLearner, Gap
from drspark.methods.prediction.response import FIXED_ONLY, SHARE_ONLY, Call, Expectation, Learner, Measurement, Spread
from drspark.methods.prediction.turnover import ASSUMED_DOUBT, ASSUMED_SHARE, Change
from drspark.settings.outlook.predict import FIXED_KW, SHARE, Predict

MEASURED = "measured"
# Before any forecast has been tested, the model's own spread counts as this many that were right.
PRIOR_EVENTS = 4
STATED_DOUBT = 0.3
UNCHANGED = Change()
_MEAN_ABSOLUTE_NORMAL = np.sqrt(2 / np.pi)


@dataclass(frozen=True)
class Prospect:
    """A forecast of a saving: a mean, and a spread that is scaled by Student's t."""

    savings_kwh: np.ndarray  # (event hours,)
    spread: Spread
    degrees_of_freedom: float

    def hourly_kwh(self, share: float) -> np.ndarray:
        """The percentile of each hour on its own, such as the 10th for a `share` of 0.1."""
        return np.asarray(self.savings_kwh + stdtrit(self.degrees_of_freedom, share) * self.spread.hourly_kwh)

    def widened(self, error_kwh: np.ndarray) -> "Prospect":
        """Add an error that moves all hours together, given its standard deviation in each."""
        return replace(self, spread=self.spread.plus(Spread.shared(error_kwh)))

    def total_kwh(self, share: float) -> float:
        return float(self.savings_kwh.sum() + stdtrit(self.degrees_of_freedom, share) * self.spread.total_kwh)


@dataclass
class TrackRecord:
    """How large the errors of earlier forecasts were, in units of the spread that the model gave them."""

    hourly: list[float] = field(default_factory=list)
    total: list[float] = field(default_factory=list)

    def note(self, expected: Expectation, actual_kwh: np.ndarray) -> None:
        spread, error_kwh = expected.spread.plus(expected.error), actual_kwh - expected.savings_kwh
        self.hourly.append(np.mean(np.abs(error_kwh) / spread.hourly_kwh))
        self.total.append(abs(error_kwh.sum()) / spread.total_kwh)

    def prospect(self, savings_kwh: np.ndarray, spread: Spread) -> Prospect:
        """Scale a model's spread by its mean absolute error so far. Recent events weigh more."""
        weights = 0.97 ** np.arange(len(self.total))[::-1]
        events = PRIOR_EVENTS + weights.sum()
        hourly, total = (
            (PRIOR_EVENTS + weights @ np.array(errors) / _MEAN_ABSOLUTE_NORMAL) / events
            for errors in (self.hourly, self.total)
        )
        return Prospect(savings_kwh, spread.times(hourly, total), events)


class Forecaster:
    """Forecasts one group's events of one kind, on each basis: as measured, and as each rule credits them.

    Source: drspark's own; see docs/predict.md.
    """

    def __init__(self, settings: Predict, sign: int) -> None:
        self._settings, self._sign = settings, sign
        self.learner = Learner({FIXED_KW: FIXED_ONLY, SHARE: SHARE_ONLY}.get(settings.response))
        self._credits: dict[str, CreditLearner] = {}
        self._records: dict[str, TrackRecord] = {}

    @property
    def assumes(self) -> bool:
        return not (self.learner.events or self._settings.is_stated)

    @property
    def share_chance(self) -> float:
        if self._settings.is_stated or self.assumes:
            return 0.0 if self._settings.kw_per_meter else 1.0
        return self.learner.share_chance

    def forecast(self, call: Call, gaps: Mapping[str, Gap], change: Change = UNCHANGED) -> dict[str, Prospect]:
        """Forecast an event on each basis. `change` is for participants who are not those of the earlier events."""
        prospects = {}
        for basis, expected in self._expect(call, gaps, change.factor).items():
            prospects[basis] = self._prospect(basis, call, expected, expected.spread.plus(expected.error), change)
        return prospects

    def forecast_delivery(self, call: Call, change: Change = UNCHANGED) -> Prospect:
        """Forecast the true saving, which has none of the error of measuring it."""
        expected = self._expect(call, {}, change.factor)[MEASURED]
        return self._prospect(MEASURED, call, expected, expected.spread, change)

    def _prospect(self, basis: str, call: Call, expected: Expectation, spread: Spread, change: Change) -> Prospect:
        prospect = self._records.get(basis, TrackRecord()).prospect(expected.savings_kwh, spread)
        if not change.doubt or self._settings.is_stated:
            return prospect
        # A good record with the earlier participants says nothing of the new ones.
        return prospect.widened(change.doubt * self.learner.expect(call).savings_kwh)

    def learn(
        self, call: Call, gaps: Mapping[str, Gap], outcome: Measurement, credits_kwh: Mapping[str, np.ndarray]
    ) -> None:
        """Learn from a measured event. `credits_kwh` has the hourly savings by the rules that settled it."""
        actual_kwh = {MEASURED: outcome.savings_kwh, **credits_kwh}
        for basis, expected in {}.items() if self.assumes else self._expect(call, gaps).items():
            if basis in actual_kwh:
                self._records.setdefault(basis, TrackRecord()).note(expected, actual_kwh[basis])
        self.learner.learn(call, outcome)
        for rule in gaps.keys() & credits_kwh.keys():
            unexplained_kwh = credits_kwh[rule] - gaps[rule].credit_kwh(outcome.savings_kwh)
            self._credits.setdefault(rule, CreditLearner()).learn(call, unexplained_kwh)

    def borrow_credits(self, other: "Forecaster") -> None:
        """For the rules that never settled this group on its own, take what another has learnt of them."""
        self._credits = other._credits | self._credits
        self._records = {
            rule: other._records[rule] for rule in other._credits.keys() & other._records.keys()
        } | self._records

    def _expect(self, call: Call, gaps: Mapping[str, Gap], factor: float = 1) -> dict[str, Expectation]:
        if self._settings.is_stated or self.assumes:
            saving = self._as_stated(call)
        else:
            learnt = self.learner.expect(call)
            saving = Expectation(
                factor * learnt.savings_kwh, learnt.spread.times(abs(factor), abs(factor)), learnt.error
            )
        by_rule = {
            rule: self._credits.get(rule, CreditLearner()).expect(call, saving, gap) for rule, gap in gaps.items()
        }
        return {MEASURED: saving} | by_rule

    def _as_stated(self, call: Call) -> Expectation:
        kw = (self._settings.share_of_load or ASSUMED_SHARE) * call.load_scale_kw
        if self._settings.kw_per_meter:
            kw = np.full(len(kw), self._settings.kw_per_meter * call.participants)
        savings_kwh, doubt = self._sign * kw * call.called_share, ASSUMED_DOUBT if self.assumes else STATED_DOUBT
        return Expectation(savings_kwh, Spread.shared(doubt * savings_kwh), self.learner.measurement_error(call))
