"""Each event and stratum's cautions, and the sentences that explain them and any null figure."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.lake import tables
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.methods.cautions import codes
from drspark.methods.cautions.day_type import is_unlike_day_type, usual_days
from drspark.methods.cautions.wrong_clock import drop_shift_by_se, drop_shift_in_period
from drspark.methods.copies.verdicts import WORDS
from drspark.methods.experiment import EXPERIMENT
from drspark.methods.experiment.balance import UNLIKELY
from drspark.methods.matching.group_size import lacks_pool
from drspark.methods.matching.quality import mismatch
from drspark.methods.savings.group_impacts import GROUP
from drspark.methods.savings.method import CALIBRATED, FLEXMETER, METHOD_NAMES, models_of
from drspark.methods.savings.second_opinion import both_figures
from drspark.methods.towt.eligibility import MEANINGS, Exclusion
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.copies import stored_copies
from drspark.stages.common.stage_data import StageData
from drspark.stages.impacts import ImpactsInputs
from drspark.stages.impacts.short_history import history_advice

BUSY_SHARE = 0.5
_HOURLY = ("savings_kwh", "savings_se_kwh", "observed_kwh", "model_kwh", "meters_in_other_events")
_OF_METER = ("meter_id", "saved_kwh", "expected_kwh")
_COUNTS = ("participants", "measured", "meter_hours", "with_faulty_weather", "outside_fit", *codes.SIGNS)
_SAT_OUT_ADVICE = 'Set impacts.blackout = "stratum_events", or use calibrated.'
_SOLAR_ADVICE = 'Solar homes that net to near zero fail the fit test: eligibility.cvrmse_mean = "absolute" keeps them.'
_EVERY_DAY_ADVICE = 'If the program acts on most days, set impacts.methods = ["before_after"]: see docs/designs.md.'
_REASONS = {
    "after_last_reading": "The readings end before the event does.",
    "no_weather": "There is no weather to predict the load from.",
    "damaged_readings": "The readings are damaged (see damaged_readings).",
    "no_measured_participants": "No participant could be measured.",
    "no_comparison_group": "There is no comparison group. The method `calibrated` needs none.",
    "too_few_days": "The baseline period has too few days with the whole group's readings.",
    "too_few_controls": "Fewer than two meters, or clusters, were held out and read.",
    "too_small_a_pool": "Fewer than five meters that had not enrolled can show how far the predictions drift.",
    "no_treatment_data": "In an event hour, no participant has a reading.",
    "no_comparison_data": "In an event hour, no comparison meter has a reading.",
    "zero_counterfactual": "In an event hour, a group's expected load is zero.",
}


def group_signs(meters: DataFrame) -> pa.Table:
    """From rows of METER_RESULTS, what the cautions need of each event and stratum's two groups."""
    saved, is_measured = F.coalesce("saved_kwh", F.lit(0.0)), F.col("measured_event_hours") > 0
    extremes = [
        F.max_by(column, sign * saved).alias(f"{side}_{column}")
        for side, sign in (("most", 1), ("least", -1))
        for column in _OF_METER
    ]
    signs = meters.groupBy("method", *GROUP, "treated").agg(
        F.count("*").alias("participants"),
        F.count_if(is_measured).alias("measured"),
        F.count_if(is_measured & (F.col("beyond_fit_f") > codes.OUTSIDE_FIT_F)).alias("outside_fit"),
        F.max(F.when(is_measured, F.col("beyond_fit_f"))).alias("beyond_fit_f"),
        F.count_if(is_measured & (F.col("sat_out") > 0)).alias("sat_out"),
        F.count_if("has_faulty_weather").alias("with_faulty_weather"),
        F.min("faulty_station").alias("faulty_station"),
        F.sum("measured_event_hours").alias("meter_hours"),
        F.sum("damaged").alias("damaged"),
        *(F.sum(F.col(name) * is_measured.cast("int")).alias(name) for name in ("doubted_kwh", "always_zero")),
        F.sum(F.abs("expected_kwh")).alias("load_kwh"),
        *extremes,
    )
    return to_arrow(signs)


@dataclass(frozen=True)
class Cautions:
    events: dict[str, Event]
    periods: Periods
    signs: dict[tuple, pd.Series]  # by method, event, stratum and whether of the participants
    residuals: dict[tuple, bytes]  # by method, event and stratum
    read: dict[tuple, bytes]  # likewise
    copied: dict[tuple, tuple[int, str]]  # by event and stratum: how many participants repeat another, and an example
    mismatches: dict[tuple, str | None]  # by event and stratum
    without_pool: set[tuple]  # each is an event and a stratum
    exclusions: dict[tuple, str]  # the participants' commonest, by event and stratum
    disagreements: dict[tuple, str]  # by event and stratum
    experiments: dict[str, pd.Series]  # the rows of `experiment_groups`, by event
    event_days: set[date]
    history_advice: str

    @classmethod
    def of(
        cls,
        inputs: ImpactsInputs,
        data: StageData,
        periods: Periods,
        signs: pd.DataFrame,
        errors: pd.DataFrame,
        opinions: pd.DataFrame,
        experiments: pd.DataFrame,
    ) -> "Cautions":
        tests = data.lake.collect(tables.MATCH_TESTS).to_pandas().groupby(["sampling_start", "stratum"])
        events_of = {batch.sampling_start: batch.event_ids for batch in data.batches}
        mismatches = {
            (event_id, stratum): mismatch(rows.treatment_mean_kwh.to_numpy(), rows.comparison_mean_kwh.to_numpy())
            for (start, stratum), rows in tests
            for event_id in events_of.get(start, ())
        }
        groups = data.lake.collect(tables.MATCH_GROUPS).to_pandas()
        without_pool = {
            (event_id, group.stratum)
            for group in groups[lacks_pool(groups, inputs.matching)].itertuples()
            for event_id in events_of.get(group.sampling_start, ())
        }
        excluded = data.lake.collect(tables.EXCLUSIONS).to_pandas().query("role == 'treatment' and reason.notna()")
        return cls(
            data.events_by_id(),
            periods,
            {(row.method, row.event_id, row.stratum, row.treated): row for row in signs.itertuples()},
            errors.set_index(["method", *GROUP]).residuals.dropna().to_dict(),
            errors.set_index(["method", *GROUP]).read.dropna().to_dict(),
            _copied_participants(data),
            mismatches,
            without_pool,
            excluded.sort_values(["meters", "reason"]).groupby(GROUP).reason.last().to_dict(),
            {(row.event_id, row.stratum): both_figures(row) for row in opinions.itertuples() if row.disagree},
            {row.event_id: row for row in experiments.itertuples()},
            data.event_days,
            history_advice(inputs, data),
        )

    def added_to(self, totals: pd.DataFrame, hourly: pd.DataFrame, method: str) -> pd.DataFrame:
        """One method's rows of `event_impacts`, with `cautions` and `notes`."""
        rows_of = hourly.groupby(GROUP).indices
        cautions: list[str | None] = []
        notes: list[str | None] = []
        values = {name: hourly[name].to_numpy(float) for name in _HOURLY}
        for total in totals.itertuples():
            key, hours = (total.event_id, total.stratum), rows_of[total.event_id, total.stratum]
            treated = self.signs[models_of(method), *key, True]
            compared = self.signs.get((FLEXMETER if method in METHOD_NAMES else method, *key, False))
            if np.isnan(total.savings_kwh):
                cautions.append(None)
                advice = f" {_EVERY_DAY_ADVICE}" if method in METHOD_NAMES and self._lacks_free_days(total) else ""
                notes.append(self._why_not(total, treated, compared) + advice)
                continue
            of_figure = {name: values[name][hours] for name in _HOURLY}
            explained = self._explained(method, total, treated, compared, of_figure)
            cautions.append(" ".join(explained) or None)
            notes.append("\n".join(explained.values()) or None)
        return totals.assign(cautions=cautions, notes=notes)

    def _lacks_free_days(self, total: pd.Series) -> bool:
        """Say whether events take up so many of the days around this one that they may be why it has no figure."""
        days = self.periods.of(self.events[total.event_id])
        is_busy = np.array([days.date(day) in self.event_days for day in range(len(days))])
        return (
            total.reason in ("no_measured_participants", "too_few_days") and is_busy[~days.is_off].mean() > BUSY_SHARE
        )

    def _why_not(self, total: pd.Series, treated: pd.Series, compared: pd.Series | None) -> str:
        sentence = _REASONS[total.reason]
        if total.reason == "no_weather":
            station = treated.faulty_station or (compared and compared.faulty_station)
            return f"{sentence} The station '{station}' lacks temperatures." if station else sentence
        if total.event_id in self.experiments and total.reason in ("too_few_controls", "no_comparison_data"):
            return f"{sentence} A meter is no control in the phases of another event that it was called to."
        if total.reason == "no_comparison_group" and compared:
            return "No comparison meter could be measured on the event's days."
        if total.reason == "no_measured_participants" and (
            cause := self.exclusions.get((total.event_id, total.stratum))
        ):
            sentence += f" The commonest cause is {MEANINGS.get(cause, cause.replace('_', ' '))} ({cause})."
            if cause == Exclusion.LOW_COVERAGE:
                sentence += f" {self.history_advice}"
        return sentence

    def _explained(
        self,
        method: str,
        total: pd.Series,
        treated: pd.Series,
        compared: pd.Series | None,
        hours: dict[str, np.ndarray],
    ) -> dict[str, str]:
        """Find one figure's cautions, each with its sentence and the evidence."""
        event, key = self.events[total.event_id], (total.event_id, total.stratum)
        during, expected_kwh = positions(event.hours, event.day_hours), hours["savings_kwh"] + hours["observed_kwh"]
        dominant = _dominant_meter(total, treated, hours["model_kwh"][during].sum(), models_of(method) == FLEXMETER)
        shift = self._drop_shift(method, total, hours)
        copied, copy = self.copied.get(key, (0, ""))
        signs = codes.Signs(
            savings_kwh=total.savings_kwh,
            scaled_savings_kwh=total.scaled_savings_kwh,
            load_kwh=codes.load_size_kwh(expected_kwh[None], during),
            observed_kwh=hours["observed_kwh"][None, during],
            drop_shift=shift,
            has_dominant_meter=dominant is not None,
            is_unlike_day_type=self._is_unlike_day_type(method, total, hours),
            copied=copied,
            half_width_kwh=total.savings_high_kwh - total.savings_kwh,
            **{name: getattr(treated, name) for name in _COUNTS},
        )
        station = treated.faulty_station
        if compared is not None:  # worth a word for any method, since the participants may share the cause
            signs = replace(
                signs,
                comparison_damaged_share=compared.damaged / compared.participants,
                comparison_doubted_share=compared.doubted_kwh / (compared.load_kwh + 1e-9),
            )
        if method == FLEXMETER and compared is not None:
            signs = replace(
                signs,
                comparison_faulty_weather_share=compared.with_faulty_weather / compared.participants,
                is_poor_match=bool(self.mismatches.get(key)),
                sat_out=treated.sat_out,
                adjustment_kwh=total.savings_kwh - total.unadjusted_savings_kwh,
                methods_disagree=key in self.disagreements,
            )
            station = station if treated.with_faulty_weather else compared.faulty_station

        beyond_fit = f"They do so by up to {treated.beyond_fit_f:.0f} °F."
        if method == CALIBRATED and key in self.without_pool:
            signs = replace(signs, beyond_fit_without_pool_f=treated.beyond_fit_f)
            beyond_fit += " No pool shows how load behaves there, so add non-participants' meters if you can."

        experiment = self.experiments.get(total.event_id) if method == EXPERIMENT else None
        imbalance, drawn_by = _imbalance(experiment), experiment and experiment.drawn_by
        signs = replace(signs, is_unbalanced=bool(imbalance), is_drawn_in_clusters=isinstance(drawn_by, str))

        hours_away = "1 hour" if abs(shift) == 1 else f"{abs(shift)} hours"
        evidence = {
            "drop_at_other_hours": f"It fell {hours_away} {'later' if shift > 0 else 'earlier'}.",
            **self._what_is_missing(method, total, treated),
            "weather_missing": f"One such station is '{station}'.",
            "weather_outside_fit": beyond_fit,
            "one_meter_dominates": dominant,
            "saving_exceeds_load": f"That load is {expected_kwh[during].sum():,.1f} kWh.",
            "poor_match": self.mismatches.get(key),
            "sat_out_days": f"{treated.sat_out:,} of {treated.measured:,} sat some out. {_SAT_OUT_ADVICE}",
            "copied_participants": copy,
            "methods_disagree": self.disagreements.get(key),
            "unbalanced_groups": imbalance,
            "drawn_in_clusters": f'If so, set experiment.cluster_by = "{drawn_by}".',
        }
        applying = (codes.find_cautions(signs)[0] or "").split()
        return {code: f"{codes.SENTENCES[code]} {evidence.get(code, '')}".strip() for code in applying}

    def _what_is_missing(self, method: str, total: pd.Series, treated: pd.Series) -> dict[str, str]:
        needed, scaled, advice = treated.measured * total.event_hours, "", ""
        if np.isfinite(total.scaled_savings_kwh):
            scaled = f"; scaled up for them, the saving is {total.scaled_savings_kwh:,.1f} kWh"
        commonest = self.exclusions.get((total.event_id, total.stratum))
        if method == FLEXMETER and total.solar and commonest == Exclusion.CVRMSE_OUT_OF_RANGE:
            advice = _SOLAR_ADVICE
        unmeasured, unread = treated.participants - treated.measured, needed - treated.meter_hours
        return {
            "participants_missing": f"The figure lacks {unmeasured:,} of {treated.participants:,}{scaled}. {advice}",
            "hours_missing": f"The figure lacks {unread:,} of their {needed:,} hours{scaled}.",
        }

    def _is_unlike_day_type(self, method: str, total: pd.Series, hours: dict[str, np.ndarray]) -> bool:
        if not (read := self.read.get((method, total.event_id, total.stratum))):
            return False
        event = self.events[total.event_id]
        days = self.periods.of(event)
        usual_kwh = usual_days(days, np.frombuffer(read, np.float32)[None], event)
        observed_kwh = np.where(hours["meters_in_other_events"] > 0, np.nan, hours["observed_kwh"])
        return bool(is_unlike_day_type(days, event, observed_kwh[None], usual_kwh)[0])

    def _drop_shift(self, method: str, total: pd.Series, hours: dict[str, np.ndarray]) -> int:
        """Look for a drop in load near the event, and say by how many hours it misses."""
        event = self.events[total.event_id]
        today = event.sign * np.where(hours["meters_in_other_events"] > 0, np.nan, hours["savings_kwh"])
        load_kw = np.nanmean(np.abs(hours["savings_kwh"] + hours["observed_kwh"]))
        if method not in METHOD_NAMES:
            return drop_shift_by_se(today, hours["savings_se_kwh"], positions(event.hours, event.day_hours), load_kw)
        if not (residuals := self.residuals.get((method, total.event_id, total.stratum))):
            return 0
        delivered_kwh, period = (
            event.sign * np.frombuffer(residuals, np.float32).astype(float),
            self.periods.of(event).hours,
        )
        delivered_kwh[positions(event.day_hours, period)] = today
        return int(drop_shift_in_period(delivered_kwh[None], positions(event.hours, period), np.array([load_kw]))[0])


def _imbalance(groups: pd.Series | None) -> str:
    """Say how an experiment's groups differ beyond chance, if they do."""
    if groups is None:
        return ""
    found = []
    if groups.balance_p_value < UNLIKELY:
        found.append(
            f"On days without an event they use {groups.treated_usual_kw:,.2f} and {groups.control_usual_kw:,.2f} kW "
            "then. If the share held out differs by a column of the meters, name it in matching.strata."
        )
    if groups.loss_p_value < UNLIKELY:
        found.append(
            f"{groups.treated_lost:,} of {groups.treated_meters:,} treated meters could not be measured, and "
            f"{groups.control_lost:,} of {groups.control_meters:,} controls."
        )
    # A fixed hold-out's treated meters are called to every event, and rightly so.
    if groups.nearby_p_value < UNLIKELY and groups.control_called_nearby > groups.treated_called_nearby:
        found.append(
            f"{groups.control_called_nearby:.0%} of the controls were called to another event on those days, so any "
            "response of theirs outside its phases biases this figure. See impacts.hours_after."
        )
    return " ".join(found)


def _copied_participants(data: StageData) -> dict[tuple, tuple[int, str]]:
    """Count the participants that repeat the load of another in the same event."""
    lake, copies = data.lake, stored_copies(data.lake)
    events = [(batch.sampling_start, event_id) for batch in data.batches for event_id in batch.event_ids]
    pairs = copies[copies.role == tables.TREATMENT].merge(pd.DataFrame(events, columns=["sampling_start", "event_id"]))
    if pairs.empty:
        return {}
    example = "'" + pairs.meter_id + "' " + pairs.kind.map(WORDS) + " '" + pairs.participant_id + "'."
    listed = pairs[["event_id", "meter_id", "participant_id"]].assign(example=example)
    measured = lake.read(tables.MEASURED_METERS).select("event_id", "meter_id", "stratum").distinct()
    originals = measured.select("event_id", F.col("meter_id").alias("participant_id"))
    both = lake.frame(pa.Table.from_pandas(listed, preserve_index=False)).join(measured, ["event_id", "meter_id"])
    both = both.join(originals, ["event_id", "participant_id"])
    counts = both.groupBy(*GROUP).agg(F.count_distinct("meter_id"), F.min("example")).collect()
    return {(event_id, stratum): (count, first) for event_id, stratum, count, first in counts}


def _dominant_meter(total: pd.Series, treated: pd.Series, model_kwh: float, lacks_share: bool) -> str | None:
    """Name a meter that makes most of the saving. One that cannot be told from zero has such a meter by chance."""
    if treated.measured < codes.SEVERAL_METERS or total.savings_low_kwh - 1e-9 <= 0 <= total.savings_high_kwh + 1e-9:
        return None
    side = "most" if total.savings_kwh > 0 else "least"
    meter_id, saved_kwh, expected_kwh = (getattr(treated, f"{side}_{name}") for name in _OF_METER)
    share = expected_kwh / model_kwh if not total.solar and model_kwh else 1 / treated.measured
    saved_kwh += lacks_share * share * (total.savings_kwh - total.unadjusted_savings_kwh)
    if saved_kwh * np.sign(total.savings_kwh) > 0.5 * abs(total.savings_kwh) * (1 + 1e-6):
        return f"'{meter_id}' accounts for {abs(saved_kwh):,.1f} kWh of the {abs(total.savings_kwh):,.1f}."
    return None
