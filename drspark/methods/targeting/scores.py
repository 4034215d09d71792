"""Each meter's score, and how well such scores rank events and meters that they have not seen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.methods.savings.method import Arrays
from drspark.methods.targeting.records import EventDates, NoiseModel, Records
from drspark.methods.targeting.shrinkage import Shrinkage, size_of

RESPONDS, NON_PERFORMER, UNCLEAR = "responds", "non_performer", "unclear"
LATER_EVENTS, UNSEEN_METERS = "later_events", "unseen_meters"
# Half of a 90% interval, in standard errors.
HALF_WIDTH = 1.6449
# A non-performer saves, with that confidence, under this share of the sector's mean: both in kW, and for its size.
POOR_SHARE = 0.5
# Fewer measured participants than this say too little of anyone else.
FEWEST_TO_LEARN_FROM = 5
# Nothing is expected of a customer that is this many times larger than every participant, or smaller than nearly all.
MOST_TIMES_APART = 3
FOLDS = 4


@dataclass(frozen=True)
class Scored:
    """Some meters of one sector."""

    meters: pd.DataFrame  # their usage and their traits
    kw: np.ndarray  # (meters, events): what each delivered, or NaN
    dates: EventDates

    def __len__(self) -> int:
        return len(self.kw)

    def take(self, rows: np.ndarray) -> "Scored":
        return Scored(self.meters.iloc[rows], self.kw[rows], self.dates)

    def only_events(self, is_kept: np.ndarray) -> "Scored":
        return Scored(self.meters, np.where(is_kept, self.kw, np.nan), self.dates)

    @property
    def records(self) -> Records:
        size_kw = size_of(self.meters)
        return Records(self.kw, size_kw, np.maximum(self.meters.noise_kw.to_numpy(), 0.01 * size_kw), self.dates)


@dataclass(frozen=True)
class Scorer:
    """What one sector's participants teach.

    Source: drspark's own; see docs/target.md.
    """

    noise: NoiseModel
    saving: Shrinkage
    trend: Shrinkage | None
    next_day: Shrinkage | None
    participants: int
    sizes_kw: tuple[float, float]  # of a small participant, and of the largest
    mean_kw: float
    mean_size_kw: float

    @classmethod
    def fit(
        cls, participants: Scored, comparison: Scored, traits: list[str], with_slopes: bool = True
    ) -> "Scorer | None":
        participants = participants.take(np.flatnonzero(participants.records.events > 0))
        meters, records = participants.meters, participants.records
        if not len(participants):
            return None
        noise = NoiseModel.fit(records, comparison.records)
        saving = Shrinkage.fit(meters, measure := noise.mean_saving(records), traits)
        assert saving
        slopes = [
            Shrinkage.fit(meters, each(records), []) if with_slopes else None for each in (noise.trend, noise.next_day)
        ]
        small_kw, largest_kw = np.quantile(records.size_kw, [0.05, 1])
        means = measure.kw.mean(), records.size_kw.mean()
        return cls(noise, saving, slopes[0], slopes[1], len(participants), (small_kw, largest_kw), *means)

    def scores(self, scored: Scored, program_doubt: float = 0) -> Arrays:
        """Work out the columns of `meter_scores`. `program_doubt` is the relative error of the program's saving."""
        meters, records = scored.meters, scored.records
        measure, is_measured = self.noise.mean_saving(records), records.events > 0
        shrunk, like = self.saving.shrink(meters, measure), self.saving.shrink(meters)
        shared_se_kw = np.hypot(shrunk.shared_se_kw, program_doubt * like.kw)
        half_kw, own_half_kw = (
            HALF_WIDTH * np.hypot(shrunk.own_se_kw, shared_se_kw),
            HALF_WIDTH * np.sqrt(measure.variance),
        )
        size_kw, (small_kw, largest_kw) = records.size_kw, self.sizes_kw
        usual_kw = self.mean_kw * np.minimum(size_kw / self.mean_size_kw, 1)
        is_unlike = (size_kw > MOST_TIMES_APART * largest_kw) | (size_kw < small_kw / MOST_TIMES_APART)
        verdicts = {
            RESPONDS: measure.kw > own_half_kw,
            NON_PERFORMER: (measure.kw + own_half_kw < POOR_SHARE * usual_kw) & (usual_kw > 0),
            UNCLEAR: is_measured,
        }
        reasons = {
            "too_few_participants": ~is_measured & (self.participants < FEWEST_TO_LEARN_FROM),
            "unlike_participants": ~is_measured & is_unlike,
        }
        reason, responses = (
            _first_that_applies(reasons),
            np.where(is_measured, self.noise.clear_responses(records), np.nan),
        )
        figures = {
            "expected_kw": shrunk.kw,
            "expected_low_kw": shrunk.kw - half_kw,
            "expected_high_kw": shrunk.kw + half_kw,
            "own_se_kw": shrunk.own_se_kw,
            "shared_se_kw": shared_se_kw,
        }
        columns = {name: np.where(pd.isna(reason), values, np.nan) for name, values in figures.items()}
        for name, shrinkage, slope in (
            ("trend", self.trend, self.noise.trend),
            ("next_day", self.next_day, self.noise.next_day),
        ):
            if shrinkage and is_measured.any():
                own = slope(records)
                found = shrinkage.shrink(meters, own)
                columns[f"{name}_kw"], columns[f"{name}_se_kw"] = np.where(
                    np.isnan(own.kw), np.nan, [found.kw, found.se_kw]
                )
        return columns | {
            "events": records.events,
            "measured_kw": measure.kw,
            "measured_se_kw": np.sqrt(measure.variance),
            "verdict": _first_that_applies(verdicts),
            "responses": responses,
            "response_rate": responses / records.events.clip(1),
            "reason": reason,
        }


def _first_that_applies(flags: dict[str, np.ndarray]) -> np.ndarray:
    return np.select(list(flags.values()), [np.array(code, dtype=object) for code in flags], np.array(None))


def out_of_sample(participants: Scored, comparison: Scored, traits: list[str]) -> pd.DataFrame:
    """Score the participants twice without the savings that are then held against those scores.

    In the test `later_events`, the scores are from the first half of the events. In `unseen_meters`, they are from the
    other participants, as a recruit's are. Each row has a meter's `promised_kw`, `unshrunk_kw` and `delivered_kw`.
    """
    tests, events = [], np.flatnonzero(np.isfinite(participants.kw).any(axis=0))
    is_early = np.isin(np.arange(participants.kw.shape[1]), events[: len(events) // 2])
    early = participants.only_events(is_early)
    if scorer := Scorer.fit(early, comparison.only_events(is_early), traits, with_slopes=False):
        scores, later_kw = scorer.scores(early), pd.DataFrame(participants.kw[:, ~is_early]).mean(axis=1)
        figures = {"promised_kw": scores["expected_kw"], "unshrunk_kw": scores["measured_kw"], "delivered_kw": later_kw}
        tests.append(pd.DataFrame({"test": LATER_EVENTS, **figures}).dropna())
    fold = np.arange(len(participants)) % FOLDS
    for number in range(min(FOLDS, len(participants))):
        unseen, others = (participants.take(np.flatnonzero(rows)) for rows in (fold == number, fold != number))
        if scorer := Scorer.fit(others, comparison, traits, with_slopes=False):
            promised_kw = scorer.scores(unseen.only_events(np.array(False)))["expected_kw"]
            figures = {"promised_kw": promised_kw, "delivered_kw": pd.DataFrame(unseen.kw).mean(axis=1)}
            tests.append(pd.DataFrame({"test": UNSEEN_METERS, **figures}).dropna())
    columns = ["test", "promised_kw", "unshrunk_kw", "delivered_kw"]
    return pd.concat(tests, ignore_index=True).reindex(columns=columns) if tests else pd.DataFrame(columns=columns)


def by_quarter(tested: pd.DataFrame) -> pd.DataFrame:
    """Average the rows of `out_of_sample` over each quarter of the ranking, of which the first is the best."""
    tested = tested[tested.groupby("test").test.transform("size") >= 4]
    rank = tested.groupby("test").promised_kw.rank(ascending=False, method="first") - 1
    quarters = tested.assign(quarter=1 + 4 * rank // tested.groupby("test").test.transform("size")).groupby(
        ["test", "quarter"]
    )
    means = {name: (name, "mean") for name in ("promised_kw", "unshrunk_kw", "delivered_kw")}
    return quarters.agg(meters=("test", "size"), **means, delivered_se_kw=("delivered_kw", "sem")).reset_index()
