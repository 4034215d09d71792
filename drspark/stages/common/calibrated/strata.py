"""The `calibrated` method's first pass: sum each stratum's participants and donors, and forecast it as a whole."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from drspark.engine.tasks import with_schema
from drspark.lake.tables import BYTES, NUMBER, TEXT, columns
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Batch, Event
from drspark.methods.calibrated import METHOD
from drspark.methods.calibrated.meters import Remainder
from drspark.methods.savings.method import WHOLE, Arrays, GroupSums, MeterHistories
from drspark.stages.common.baseline_periods import Periods, Weather
from drspark.stages.common.calibrated.meters import StratumFit, StratumFits, some_at_a_time
from drspark.stages.common.roster import with_donors, with_events, with_other_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import BLOCK_OF_PERIODS, Block, OverlappingChecks, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs, TaskResults
from drspark.stages.common.tasks.sums import Sums, numbered
from drspark.stages.common.tasks.totals import Totals, run_on_strata, totals_of

# The owner of these sums is the stratum. The first two are by event and station: the method's sums of the members, and
# the sums of their own forecasts. The donors' are by donor, under the first event of the batch that they serve.
_MEMBERS, _OWN_FORECASTS, _DONORS = Output("members"), Output("own forecasts"), Output("donors")
_SUMS = (_MEMBERS, _OWN_FORECASTS, _DONORS)
_FITS = Output(
    "fits",
    columns(
        event_id=TEXT,
        stratum=TEXT,
        kwh=BYTES,
        errors=BYTES,
        residuals=BYTES,
        read=BYTES,
        persistence=NUMBER,
        shared=NUMBER,
    ),
)


@dataclass(frozen=True)
class SummedStrata:
    """The sums of some strata's participants and donors, which are all that their forecasts need."""

    unfitted: StratumFits
    results: TaskResults
    count: int
    fit: "_FitStratum"

    def fitted(self) -> StratumFits:
        sharing_donors = [batch.event_ids for batch in self.fit.batches]
        fits = run_on_strata(self.results, _SUMS, sharing_donors, self.count, self.fit, _FITS).to_pylist()
        return replace(self.unfitted, strata={(row["event_id"], row["stratum"]): _fit_of(row) for row in fits})

    def of_only_stratum(self, event_id: str) -> GroupSums | None:
        """Bring one event's sums to the driver, if just one stratum has been summed."""
        totals = totals_of(self.results, *_SUMS)
        return self.fit.group_sums(totals, event_id) if event_id in totals[_MEMBERS] else None


def unfitted_strata(
    data: StageData, periods: Periods, weather: Weather, min_coverage: float, *, takes_sparse: bool
) -> StratumFits:
    """Gather what meters' own forecasts need."""
    start = data.reading_hours().start
    return StratumFits(periods, data.events_by_id(), weather.irradiance, start, min_coverage, takes_sparse)


def sum_strata(
    data: StageData,
    periods: Periods,
    batches: Sequence[Batch],
    min_coverage: float,
    seed: int,
    copies: pd.DataFrame,
    strata: Collection[str] | None = None,
    *,
    is_evaluation: bool = False,
) -> SummedStrata:
    """Sum those `strata`, or all, for the events of `batches`. No pool meter among the `copies` is a donor.

    An evaluation checks readings over all its days at once, knows of other programs, and takes sparse meters too.
    """
    meters, other = with_events(data, data.meters()), None
    if strata is not None:
        meters = meters.where(F.col("stratum").isin(*strata))
    if is_evaluation:
        meters, other = with_other_events(data, meters)
    roster, count = with_donors(data, data.lake.checkpoint(meters), seed)
    events, weather = data.events_by_id(), Weather.of(data, periods.days.hours)
    unfitted = replace(unfitted_strata(data, periods, weather, min_coverage, takes_sparse=is_evaluation), other=other)

    due = [events[event_id] for batch in batches for event_id in batch.event_ids]
    days = periods.days if is_evaluation else periods.of_all(due)
    copied = copies.groupby("sampling_start").meter_id.agg(frozenset).to_dict()
    work = _SumStrata(unfitted, batches, copied)
    results = run_on_blocks(data, roster, days.hours, work, _SUMS, size=BLOCK_OF_PERIODS, other=other)
    return SummedStrata(unfitted, results, count, _FitStratum(periods, events, batches, weather))


@dataclass(frozen=True)
class _SumStrata:
    plan: StratumFits
    batches: Sequence[Batch]
    copies: Mapping[date, frozenset[str]]  # the meters' ids, by sampling period

    def __call__(self, block: Block, out: Outputs) -> None:
        plan, treated = self.plan, np.flatnonzero(block.meters.event_ids.notna())
        called = defaultdict(list)
        for row, event_ids in block.meters.event_ids.dropna().items():
            for event_id in event_ids:
                called[event_id].append(row)
        whole = block.checked(treated, block.hours).kwh if plan.takes_sparse and len(treated) else None
        for batch in self.batches:
            checks, events = OverlappingChecks(block), [plan.events[event_id] for event_id in batch.event_ids]
            for event in (event for event in events if called[event.event_id]):
                rows, hours = np.array(called[event.event_id]), plan.periods.of(event).hours
                if whole is None:
                    kwh = checks.checked(rows, hours, event, batch.sampling_start).kwh
                else:
                    kwh = block.during(whole, hours)[np.searchsorted(treated, rows)]
                for chunk in some_at_a_time(len(rows)):
                    self._add_participants(block, rows[chunk], kwh[chunk], event, out)
            self._add_donors(block, plan.periods.of_all(events), batch, out)

    def _add_participants(self, block: Block, rows: np.ndarray, kwh: np.ndarray, event: Event, out: Outputs) -> None:
        own = self.plan.own(block, rows, kwh, event)
        if not len(members := np.flatnonzero(own.is_member)):
            return
        stratum, station = block.meters.stratum.to_numpy()[rows[members]], block.meters.station_id[0]
        group, strata, stations = numbered(stratum, station)
        out.sums(
            _MEMBERS, event.event_id, Sums(strata, stations, METHOD.participant_sums(own.histories, members, group))
        )
        forecasts = {name: getattr(own.forecasts, name) for name in ("kwh", "errors", "weight")}
        out.sums(
            _OWN_FORECASTS, event.event_id, Sums.of(stratum, station, forecasts | {"meters": np.ones((1, 1))}, members)
        )

    def _add_donors(self, block: Block, days: Days, batch: Batch, out: Outputs) -> None:
        is_copy = block.meters.meter_id.isin(self.copies.get(batch.sampling_start, ()))
        if not len(rows := np.flatnonzero(block.meters.event_ids.isna() & ~is_copy)):
            return
        meters, kwh = block.meters.iloc[rows], block.checked(rows, days.hours, batch.sampling_start).kwh
        if (other := self.plan.other) and other.events:
            kwh = np.where(other.of(meters).blackout(np.arange(len(rows)), days.hours), np.nan, kwh)
        for stratum, places in meters.groupby("stratum").indices.items():
            of_stratum = meters.iloc[places]
            donors = MeterHistories(days, kwh[places], block.during(block.temp_f, days.hours))
            labels = METHOD.comparison_labels(donors, of_stratum.pool.iloc[0])
            names = of_stratum.meter_id if labels is None else of_stratum.station_id + " " + labels.astype(str)
            group, donor = pd.factorize(names.to_numpy())
            sums = METHOD.comparison_sums(donors, np.arange(len(places)), group)
            out.sums(_DONORS, batch.event_ids[0], Sums(np.full(len(donor), stratum, dtype=object), donor, sums))


@dataclass(frozen=True)
class _FitStratum:
    periods: Periods
    events: dict[str, Event]
    batches: Sequence[Batch]
    weather: Weather

    def __call__(self, totals: Totals, out: Outputs) -> None:
        for event_id, members in totals[_MEMBERS].items():
            estimate = METHOD.estimate(self.group_sums(totals, event_id))
            if estimate is None:
                continue
            assert estimate.residuals_kwh is not None and estimate.read_kwh is not None
            own, errors = totals[_OWN_FORECASTS][event_id].total(), estimate.errors[WHOLE]
            remainder = Remainder.of(
                estimate.kwh, errors, own["kwh"], own["errors"].reshape(errors.shape), own["weight"]
            )
            fit = with_schema(
                _FITS.schema,
                1,
                event_id=event_id,
                stratum=members.owner[0],
                kwh=remainder.kwh.tobytes(),
                errors=remainder.errors.tobytes(),
                residuals=estimate.residuals_kwh.astype(np.float32).tobytes(),
                read=estimate.read_kwh.astype(np.float32).tobytes(),
                persistence=estimate.persistence,
                shared=estimate.shared,
            )
            out.rows(_FITS, fit)

    def group_sums(self, totals: Totals, event_id: str) -> GroupSums:
        event = self.events[event_id]
        days, participants = self.periods.of(event), {WHOLE: totals[_MEMBERS][event_id].total()}
        weather = self.weather.mean(totals[_OWN_FORECASTS][event_id], days.hours)
        return GroupSums(days, event, participants, self._donors(totals, event), *weather)

    def _donors(self, totals: Totals, event: Event) -> Arrays:
        """Cut the event's baseline period out of the sums of its batch's donors."""
        batch = next(batch for batch in self.batches if event.event_id in batch.event_ids)
        if (donors := totals[_DONORS].get(batch.event_ids[0])) is None:
            return {}
        batch_days = self.periods.of_all([self.events[event_id] for event_id in batch.event_ids])
        span = positions(self.periods.of(event).hours, batch_days.hours)
        return {name: values if values.shape[1] == 1 else values[:, span] for name, values in donors.arrays.items()}


def _fit_of(row: dict[str, Any]) -> StratumFit:
    kwh = np.frombuffer(row["kwh"])
    remainder = Remainder(kwh, np.frombuffer(row["errors"]).reshape(-1, len(kwh)))
    residuals_kwh, read_kwh = (np.frombuffer(row[name], np.float32) for name in ("residuals", "read"))
    return StratumFit(remainder, row["persistence"], row["shared"], residuals_kwh, read_kwh)
