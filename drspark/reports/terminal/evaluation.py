"""What `evaluate` and `forecast` show."""

import calendar

import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.evaluation.groups import ALL
from drspark.methods.evaluation.misfit import misfit_percent
from drspark.methods.evaluation.results import with_savings
from drspark.methods.prediction.cautions import SENTENCES as OF_FORECASTS
from drspark.methods.targeting.scores import NON_PERFORMER
from drspark.reports.cautions import MOST_NAMED, by_sentence
from drspark.reports.event_totals import events_in_order, has_bids, load_increases
from drspark.reports.terminal.assessment import SIGNIFICANT
from drspark.reports.terminal.console import say, show
from drspark.reports.terminal.run import show_damage
from drspark.reports.text import ABSENT, Listing, figure, first_few
from drspark.settings.study import Study

WARNED_OF = (tables.EX_POST_IMPACTS, tables.EX_POST_EVENTS)
_SUMMED_VARIANCES = (
    "The percentiles add up the customers' variances (see evaluate.percentiles). They leave out the errors that "
    "customers share, and so are too narrow."
)
_FIGURES = ["Customers", "°F", "Reference kW", "Saved kW", "Saved %", "kW a customer"]


def _figures(row: pd.Series) -> list[str]:
    values = (row.temp_f, row.reference_kwh, row.savings_kwh, row.savings_percent)
    return [figure(row.customers, 0), *map(figure, values), figure(row.savings_per_customer_kwh, 2)]


def _span(low: float, high: float) -> str:
    return f"{figure(low)} to {figure(high)}" if low <= high else ABSENT


def ex_post_listings(study: Study, lake: Lake) -> list[Listing]:
    events = events_in_order(study, lake)[["event_id", "when"]].merge(lake.collect(tables.EX_POST_EVENTS).to_pandas())
    average = lake.collect(tables.EX_POST_AVERAGE_EVENT).to_pandas().sort_values("group")

    def cells(row: pd.Series) -> list[str]:
        return [
            *_figures(row),
            _span(row.p10_savings_kwh, row.p90_savings_kwh),
            _span(row.placebo_low_kwh, row.placebo_high_kwh),
        ]

    headers = [*_FIGURES, "10th to 90th percentile", "Placebo 90% interval"]
    return [
        Listing(
            "Ex post load impacts, mean of event hours",
            ["Event", "Start", *headers, "In average"],
            [
                [row.event_id, row.when, *cells(row), "yes" if row.in_average else "no"]
                for row in events[events.group == ALL].itertuples()
            ],
        ),
        Listing(
            "The average event",
            ["Group", *headers, "Public"],
            [[row.group, *cells(row), "no" if row.withheld else "yes"] for row in average.itertuples()],
        ),
        *_bid_listings(events[events.group == ALL], average[average.group == ALL].assign(event_id="Average event")),
    ]


def _bid_listings(*parts: pd.DataFrame) -> list[Listing]:
    rows = [
        [row.event_id, *map(figure, (row.bid_kw, row.savings_kwh, row.bid_realization_percent))]
        for part in parts
        for row in part[part.bid_kw.notna()].itertuples()
    ]
    headers = ["Event", "Bid kW", "Saved kW", "Realization %"]
    return [Listing("Load impact against the bids, mean of event hours", headers, rows)] if rows else []


def ex_post_warnings(study: Study, hourly: pd.DataFrame, events: pd.DataFrame) -> list[str]:
    events = events[events.group == ALL]
    blank = events[events.reason.notna()].groupby("reason").event_id.agg(lambda ids: first_few(list(ids), MOST_NAMED))
    warnings = [f"{ids}: There is no figure ({reason})." for reason, ids in blank.items()]
    warnings += by_sentence(events.cautions, events.event_id.tolist())
    misfit = misfit_percent(hourly[hourly.group == ALL])
    if misfit.empty:
        return warnings
    worst_first = misfit.sort_values(key=abs, ascending=False, kind="stable")
    named = first_few([f"{event_id} {percent:+.0f}%" for event_id, percent in worst_first.items()], MOST_NAMED)
    advice = 'Compare them with those of evaluate.method = "calibrated", and see evaluate.morning_load.'
    if study.evaluate.method == "calibrated":
        advice = "Unless customers shifted load that early, give the events a notified_at, so that those hours count."
    return [
        *warnings,
        "In the hours before some events, the reference load misses the metered load by more than on placebo days: "
        f"{named}. Their impacts may lie outside their intervals. {advice}",
    ]


def _beside_run(lake: Lake) -> list[str]:
    """Say why the average event is not the mean event hour of `run`."""
    events = lake.collect(tables.EX_POST_EVENTS).to_pandas().query("group == @ALL")
    notes = [
        f"The average event is the mean of {events.in_average.sum():,} of the {len(events):,} events, each with the "
        "same weight (see evaluate.average_of and full_dispatch_share). `run` gives the mean hour of all events."
    ]
    if (is_increase := events.event_id.isin(load_increases(lake))).any():
        if events.in_average[is_increase].any():
            notes.append("Those events asked for more load, so a negative saving is what they delivered.")
        else:
            notes.append(
                f"It leaves out the {is_increase.sum():,} that asked for more load, whose savings are negative."
            )
    if lake.has(tables.EVENT_IMPACTS):
        strata = lake.collect(tables.EVENT_IMPACTS).to_pandas().dropna(subset="savings_kwh")
        by_run = strata.groupby(["event_id", "stratum"]).meters.min().groupby("event_id").sum()
        more = (events.customers.round() - events.event_id.map(by_run).fillna(0))[events.savings_kwh.notna()]
        if (more > 0).any():
            notes.append(
                f"In {(more > 0).sum():,} of the events, up to {more.max():,.0f} more customers have a figure here "
                "than in `run`, which leaves out meters with few readings or a poor fit (see exclusions)."
            )
    return notes


def _about_bids(lake: Lake) -> list[str]:
    events = lake.collect(tables.EX_POST_EVENTS).to_pandas().query("group == @ALL")
    lacking = sorted(events.event_id[events.bid_kw.isna()])
    # An earlier release's results have no enrolment, and no bids either.
    if not (lacking and lake.has(tables.EX_POST_ENROLMENT) and has_bids(lake)):
        return []
    return [
        f"{first_few(lacking, MOST_NAMED)}: There is no bid realization, because a bid is from no resource of its "
        "event. See settlement.resource_by."
    ]


def ex_post_notes(study: Study, lake: Lake) -> list[str]:
    if study.evaluate.method == "regression":
        notes = [
            "The reference loads come from a regression for each customer (see evaluate.method).",
            *_of_search(lake),
        ]
    else:
        notes = [
            "The reference loads come from the calibrated method, which learns from non-participants if there are any."
        ]
    if study.evaluate.sums_variances:
        notes.append(
            f"{_SUMMED_VARIANCES} The placebo intervals come from each group's errors on days without an event."
        )
    else:
        notes.append("The percentiles and intervals come from each group's errors on days without an event.")
    notes += _beside_run(lake) + _about_bids(lake)
    present = set(lake.collect(tables.EX_POST_EVENTS)["group_by"].to_pylist())
    for column, key in (("industry", "naics"), ("lca", "lca")):
        if column not in present:
            notes.append(
                f"There are no results by {column}, because the meters have no column '{key}'. See evaluate.{key}."
            )
    return notes


def _of_search(lake: Lake) -> list[str]:
    tried, tests = (
        lake.collect(table).to_pandas() for table in (tables.WEATHER_SPECIFICATIONS, tables.SYNTHETIC_EVENT_TESTS)
    )
    notes = []
    for row in tried[tried.chosen].itertuples():
        note = f"The {row.day_type} model uses weather specification {row.specification} ({row.variables})"
        p_values = tests.p_value[(tests.day_type == row.day_type) & tests.is_event_hour]
        notes.append(
            f"{note}, which could not be tested for want of days."
            if row.reason
            else f"{note}: MAPE {row.mape_percent:.1f}% and MPE {row.mpe_percent:+.1f}% on event-like days. "
            f"{(p_values < SIGNIFICANT).sum()} of {len(p_values)} synthetic event hours show a bias."
        )
    if skipped := tried.specification[tried.reason == "no_humidity"].unique().tolist():
        notes.append(
            f"Specifications {', '.join(map(str, sorted(skipped)))} were skipped, because the weather lacks humidity."
        )
    return notes


def ex_ante_means(rows: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    """Over event hours."""
    groups = rows[rows.is_event_hour].groupby(key)
    means = (
        groups[["customers", "temp_f", "reference_kwh", "observed_kwh"]].mean().assign(withheld=groups.withheld.any())
    )
    found = with_savings(means.assign(group=ALL, variance=0.0))
    return found[[name for name in found if not name.startswith(("p", "group"))]].reset_index()


def ex_ante_listings(lake: Lake) -> list[Listing]:
    rows = lake.collect(tables.EX_ANTE_IMPACTS).to_pandas()
    year = rows.year.min()
    means = ex_ante_means(rows[(rows.group == ALL) & (rows.year == year)], ["day", "month", "level", "weather"])
    scenarios = [(level, weather) for level in ("program", "portfolio") for weather in ("1-in-2", "1-in-10")]
    savings = means.set_index(["day", "month", "level", "weather"]).savings_kwh.unstack(["level", "weather"])[scenarios]
    compared = lake.collect(tables.EX_ANTE_COMPARISONS).to_pandas().sort_values("position")
    return [
        Listing(
            f"Ex ante load impacts for {year}, mean kW in event hours",
            ["Day", *(f"{level.title()}, {weather}" for level, weather in scenarios)],
            [
                [
                    f"{calendar.month_name[month]} peak" if day == "monthly_peak" else "Typical event day",
                    *map(figure, values),
                ]
                for (day, month), values in savings.iterrows()
            ],
        ),
        *(
            Listing(name, ["Result", *_FIGURES], [[row.result, *_figures(row)] for row in part.itertuples()])
            for name, part in compared.groupby("comparison", sort=False)
        ),
    ]


def show_ex_post(study: Study, lake: Lake) -> None:
    show_damage(study, lake)
    show(ex_post_listings(study, lake))
    say("\n" + "\n".join(ex_post_notes(study, lake)))
    for warning in ex_post_warnings(study, *(lake.collect(each).to_pandas() for each in WARNED_OF)):
        say(f"\nWarning: {warning}")
    _show_workbooks(lake, "ex_post")


def show_ex_ante(study: Study, lake: Lake) -> None:
    show(ex_ante_listings(lake))
    rows = lake.collect(tables.EX_ANTE_IMPACTS).to_pandas()
    if months := sorted(set(rows.month[rows.customers < rows.participants - 1e-6])):
        say(
            f"\nWarning: in months {', '.join(map(str, months))} some customers are left out, because nobody of their "
            "size has both a past result and readings in that month. Compare customers with participants."
        )
    for warning in ex_ante_warnings(study, lake):
        say(f"\nWarning: {warning}")
    _show_workbooks(lake, "ex_ante")


def ex_ante_warnings(study: Study, lake: Lake) -> list[str]:
    codes = lake.collect(tables.EX_ANTE_IMPACTS)["cautions"].drop_null().unique().to_pylist()
    warnings = [OF_FORECASTS[code].replace("`response`", "forecast.response") for code in codes]
    if study.evaluate.sums_variances:
        warnings.append(_SUMMED_VARIANCES)
    if study.forecast.leave_out_non_performers:
        who = f"The meters that '{study.forecast.non_performers_column}' marks are"
        if study.forecast.leave_out_non_performers is True and lake.has(tables.SCORE_SUMMARIES):
            kinds = lake.collect(tables.SCORE_SUMMARIES).to_pandas()
            who = f"The non-performers, {kinds.meters[kinds.verdict == NON_PERFORMER].sum():,} in all, are"
        warnings.append(f"{who} left out. An enrolment that you give is filled with customers like those who remain.")
    return warnings


def all_withheld(lake: Lake, name: str) -> str | None:
    """Say so if the public workbook of that name, ex_post or ex_ante, shows no figure at all."""
    rows = lake.collect(tables.TABLES[f"{name}_impacts"]).select(["withheld", "reference_kwh"]).to_pandas()
    withheld = rows.withheld[rows.reference_kwh.notna()]
    if withheld.empty or not withheld.all():
        return None
    return (
        "The public workbook withholds every figure, because the customers are too few, or one has too much of the "
        f"load. {name}_internal.xlsx has them all, and must stay inside your organisation."
    )


def _show_workbooks(lake: Lake, name: str) -> None:
    say(f"\nThe public workbook is {lake.path}/workbooks/{name}.xlsx, and {name}_internal.xlsx withholds nothing.")
    if remark := all_withheld(lake, name):
        say(remark)
