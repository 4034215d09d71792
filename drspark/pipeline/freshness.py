"""What each result rests on, as fingerprints. A result is current while its fingerprint is the one it was made from."""

from collections.abc import Callable
from datetime import timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from drspark.lake import tables
from drspark.lake.packing import seconds_of
from drspark.methods.baselines.baseline import first_day_needed
from drspark.methods.baselines.loads import SIZE_DAYS
from drspark.methods.baselines.validation import LONGEST_DAYS_BACK
from drspark.methods.calendar.clock import overlap
from drspark.methods.calendar.events import Batch
from drspark.stages import assess, evaluate, forecast, impacts, match, qualify, settle, shapes, statement
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest, rules_as_text
from drspark.stages.evaluate.stage import regression_days
from drspark.stages.forecast.scenarios import past_lakes
from drspark.stages.settle.control_groups import control_source

# These are worked out one batch of events at a time. The others have one part.
FLEXMETER = ("shapes", "match", "impacts")
IN_BATCHES, WHOLE = (*FLEXMETER, "settle"), "all"
_ALL_TIME = range(2**40)


def is_matched(context: Context) -> bool:
    return context.study.settlement.has_control_group and control_source(context) == "matched"


def findings_until(context: Context, stage: str, batch: Batch | None = None) -> int | None:
    """The hour before which readings decide a stage's derived solar status and flags, or None for all readings.

    It is where its own readings end, so that later ones cannot change a final result.
    """
    if stage == "evaluate":
        last = regression_days(context)[1]
        return context.clock.hours_of_days(last, last).stop
    if batch is None:
        return None
    event_id = _settled_together(context, batch)[-1].event_ids[0] if stage == "settle" else batch.event_ids[0]
    return context.windows([each for each in context.events() if each.event_id == event_id])[event_id][1].stop


def _settled_together(context: Context, batch: Batch) -> list[Batch]:
    """A control group's validation remembers earlier events."""
    return context.batches() if context.study.settlement.has_control_group else [batch]


class Freshness:
    def __init__(self, context: Context) -> None:
        self.context, self.study, self.state, self.events = context, context.study, context.lake.state, context.events()

    def wanted(self, stage: str) -> dict[str, str]:
        of_part: Callable[..., str] = getattr(self, f"_{stage}")
        if stage in IN_BATCHES:
            return {str(batch.sampling_start): of_part(batch) for batch in self.context.batches()}
        return {WHOLE: of_part()}

    def _shapes(self, batch: Batch) -> str:
        events = [self._event(each.event_id) for each in self.events if each.event_id in batch.event_ids]
        meters, data = self._meters("shapes", batch), self._data(batch.sampling_hours)
        return digest(shapes.REVISION, meters, data, events, self.study.eligibility, self.study.extra_strata)

    def _match(self, batch: Batch) -> str:
        return digest(match.REVISION, self._shapes(batch), self.study.matching, self.study.seed)

    def _impacts(self, batch: Batch) -> str:
        windows = self.context.windows(self.events)
        hours = range(windows[batch.event_ids[0]][1].start, max(windows[each][1].stop for each in batch.event_ids))
        return digest(
            impacts.REVISION,
            self._match(batch),
            self._data(hours),
            self.study.impacts,
            self.study.holidays,
            min(hours.stop, self._periods.data_end),
        )

    def _settle(self, batch: Batch) -> str:
        settings, together = self.study.settlement, _settled_together(self.context, batch)
        event_ids = {event_id for each in together for event_id in each.event_ids}
        events = [each for each in self.events if each.event_id in event_ids]
        first, last = min([events[0].first_day, *settings.control.validated_on]), max(each.last_day for each in events)
        back = max(settings.lookback_days, SIZE_DAYS, LONGEST_DAYS_BACK * settings.has_control_group)
        first = min(first - timedelta(back), first_day_needed(events[0], self.events * settings.adds_back, back))
        hours = self.context.clock.hours_of_days(first, last + timedelta(1))
        return digest(
            settle.REVISION,
            self._meters("settle", batch),
            self._data(hours, with_pool=settings.has_control_group),
            self._inputs("bids", "control_group"),
            sorted(event_ids),
            settings.model_dump(exclude={"capacity"}, warnings=False),
            bool(settings.capacity),
            rules_as_text(settings.parts()),
            self._matches,
            self.study.seed,
        )

    def _statement(self) -> str:
        of_months = self._program("statement", _ALL_TIME, "nominations"), self.state.contents["span"]
        return digest(statement.REVISION, self.wanted("settle"), of_months, self.study.settlement)

    def _qualify(self) -> str:
        settings = self.study.settlement, rules_as_text(self.study.settlement.parts()), self.study.qualification
        return digest(qualify.REVISION, self._program("qualify", _ALL_TIME), settings)

    @cached_property
    def _matches(self) -> dict[str, str] | None:
        return self.wanted("match") if is_matched(self.context) else None

    def _evaluate(self) -> str:
        first, last = regression_days(self.context)
        hours = self.context.clock.hours_of_days(first, last)
        study, calibrated_by = self.study, None
        if study.evaluate.method == "calibrated":
            periods = study.impacts.days_before, study.impacts.days_after, study.matching.batch_days
            calibrated_by = periods, study.eligibility.min_coverage, study.extra_strata, study.seed
        return digest(evaluate.REVISION, self._program("evaluate", hours), first, last, study.evaluate, calibrated_by)

    def _forecast(self) -> str:
        past = [
            (lake.state.made_from.get("evaluate"), lake.state.made_from.get("forecast"))
            for lake in past_lakes(self.context)
        ]
        return digest(
            forecast.REVISION,
            self._evaluate(),
            self._program("forecast", _ALL_TIME, "scenario_weather", "enrolment"),
            self.study.forecast,
            past,
        )

    def _assess(self) -> str:
        references = self._evaluate() if self.context.lake.has(tables.EX_POST_CUSTOMERS) else None
        sections = self.study.model_dump(
            include={"assess", "eligibility", "matching", "impacts", "settlement", "seed"}, warnings=False
        )
        names_holidays = "holidays" in self.study.model_fields_set
        return digest(assess.REVISION, self._program("assess", _ALL_TIME), sections, references, names_holidays)

    def _program(self, stage: str, hours: range, *inputs: str) -> str:
        return digest(self._meters(stage), self._data(hours), self._inputs(*inputs))

    def _inputs(self, *names: str) -> str:
        return digest(
            self.study.holidays, [self.state.made_from["ingest"].get(name) for name in ("other_events", *names)]
        )

    def _meters(self, stage: str, batch: Batch | None = None) -> str:
        contents, until = self.state.contents, findings_until(self.context, stage, batch)
        return digest(contents["meters"], int(contents.get("findings", 0)) + self.context.findings_change(until))

    def _data(self, hours: range, with_pool: bool = True) -> str:
        """Of everyone's readings, weather and events in those hours."""
        deliveries, (weather_hours, weather_sums) = self._deliveries, self._weather
        readings = deliveries.fingerprint[(deliveries.start < hours.stop) & (deliveries.end > hours.start)]
        first, stop = np.searchsorted(weather_hours, [hours.start, hours.stop])
        events = [
            self._event(each.event_id)
            for each in self.events
            if overlap(range(min(each.notified_hour, each.day_hours.start), each.day_hours.stop), hours)
        ]
        return digest(
            self.study.validation,
            self.study.timezone,
            self.state.contents["participants"].get("") if with_pool else None,
            sorted(set(readings)),
            int(weather_sums[first:stop].sum()),
            events,
            *self._moved_edges(hours),
        )

    def _moved_edges(self, hours: range) -> list[int]:
        """Where the data start and end within those hours, if that is not where the deliveries alone would say.

        An hour before the data start counts otherwise than a missing one. So readings from outside the hours change a
        result when they move the start, or when they make a stray stamp part of the data.
        """
        deliveries, data = self._deliveries, self.context.data_hours()
        first_delivery = deliveries[deliveries.delivery == deliveries.delivery.min()]
        delivered = first_delivery.start.min(), deliveries.end.max()
        edges, as_delivered = (
            np.clip(each, hours.start, hours.stop).tolist() for each in ((data.start, data.stop), delivered)
        )
        return [] if edges == as_delivered else edges

    def _event(self, event_id: str) -> object:
        return next(each for each in self.events if each.event_id == event_id), self.state.contents["participants"].get(
            event_id
        )

    @cached_property
    def _periods(self) -> Periods:
        return Periods.around(self.context)

    @cached_property
    def _deliveries(self) -> pd.DataFrame:
        rows = self.context.lake.collect(tables.DELIVERIES)
        return rows.to_pandas().assign(
            **{name: self.context.clock.hour_of(seconds_of(rows[name])) for name in ("start", "end")}
        )

    @cached_property
    def _weather(self) -> tuple[np.ndarray, np.ndarray]:
        """Hours in order, and a hash of each one's rows."""
        rows = self.context.lake.collect(tables.WEATHER)
        hashes = pd.util.hash_pandas_object(rows.to_pandas(), index=False) // 2**24
        sums = hashes.groupby(self.context.clock.hour_of(seconds_of(rows["hour_start"]))).sum()
        return sums.index.to_numpy(), sums.to_numpy()
