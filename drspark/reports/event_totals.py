"""Each event's savings over all strata, with what a reader must know about the figure."""

import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.savings.group_impacts import percent
from drspark.settings.study import Study

METHODS = {"flexmeter": "FLEXmeter", "calibrated": "calibrated"}
KEY = ["method", "event_id"]


def events_in_order(study: Study, lake: Lake) -> pd.DataFrame:
    events = lake.collect(tables.EVENTS).to_pandas().sort_values(["start", "event_id"], ignore_index=True)
    return events.assign(when=events.start.dt.tz_convert(study.timezone).dt.strftime("%Y-%m-%d %H:%M"))


def event_totals(study: Study, lake: Lake) -> pd.DataFrame:
    """A row for each method and event. Strata without a figure are left out, and named in `note`."""
    strata = lake.collect(tables.EVENT_IMPACTS).to_pandas()
    overall = (
        lake.collect(tables.EVENT_SUMMARIES).to_pandas().query("group_by == 'all' and is_event_hour").set_index(KEY)
    )
    measured, groups = strata[strata.savings_kwh.notna()].groupby(KEY), strata.groupby(KEY)
    totals = pd.DataFrame(
        {
            "hours": groups.event_hours.max(),
            "participants": groups.participants.sum(),
            "provisional": groups.provisional.any(),
            "strata": groups.size(),
            "strata_left_out": groups.size() - groups.savings_kwh.count(),
            "reasons": strata[strata.savings_kwh.isna()]
            .groupby(KEY)
            .reason.agg(lambda codes: ", ".join(sorted(set(codes.dropna())))),
            **{name: measured[name].sum() for name in ("meters", "savings_kwh", "counterfactual_kwh")},
            "half_width_kwh": overall.savings_high_kwh - overall.savings_kwh,
        }
    )
    methods = pd.DataFrame({"method": [name for name in METHODS if name in set(strata.method)]})
    totals = methods.merge(events_in_order(study, lake), "cross").join(totals, KEY)
    totals = totals.fillna({"meters": 0, "participants": 0}).astype({"meters": int, "participants": int})
    totals["half_width_kwh"] = totals.half_width_kwh.where(totals.savings_kwh.notna())
    totals["savings_percent"] = percent(totals.savings_kwh, totals.counterfactual_kwh)
    return totals.assign(note=[_note(row) for row in totals.itertuples()])


def _note(row: pd.Series) -> str:
    if not row.participants:
        return "no participants"
    notes = {
        "cannot be told from zero": abs(row.savings_kwh) <= row.half_width_kwh,
        "provisional": row.provisional,
        f"{row.strata_left_out:.0f} of {row.strata:.0f} strata left out: {row.reasons}": row.strata_left_out,
    }
    return "; ".join(note for note, applies in notes.items() if applies)
