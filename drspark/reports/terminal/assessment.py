"""What `assess` shows: the ranking, and what to make of it."""

from collections.abc import Iterator

import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.experiment import EXPERIMENT
from drspark.methods.placebo.metrics import ALL, is_variant
from drspark.methods.placebo.resources import AGGREGATE, PER_METER
from drspark.methods.placebo.tournament import BEHAVIOURS, HARSH, HARSH_DAYS, PLAIN, REAL_EVENTS
from drspark.methods.savings.method import METHOD_NAMES
from drspark.methods.savings.uncertainty import MIN_DAYS
from drspark.reports.plain_words import words_of
from drspark.reports.terminal.console import say, show
from drspark.reports.text import Listing, counted, figure
from drspark.settings.assessment import Assess
from drspark.settings.study import Study

COLUMNS = [
    "A draw is one group of meters on one day without an event, whose true load is known. Errors are estimate less "
    "truth, as a percentage of the load, so a positive one overstates the baseline and the savings.",
    "CV(RMSE) is the typical error, and sets the rank. MPE is the mean error, or bias, and NMBE is the same with the "
    "opposite sign. MAPE is the mean size of the errors. Median PE and Median APE are the middle error and the middle "
    "size. Eight errors in ten lie between the 10th and the 90th percentile.",
    "A rank that is skipped belongs to a variant of a rule, such as one with another cap on its adjustment.",
    "Covered is the percentage of 90% intervals that held the truth. “Of saving” is the typical error as a percentage "
    "of the saving that the study expects (see assess.saving_share).",
]
SIGNIFICANT = 0.05
FEW_DAYS = 10


def _is_rule(methods: pd.Series) -> pd.Series:
    is_method = methods.str.split().str[0].isin([*METHOD_NAMES, EXPERIMENT, "towt"])
    return ~is_method & ~methods.str.startswith("lbnl_")


def headline(accuracy: pd.DataFrame, settings: Assess) -> pd.DataFrame:
    """The largest groups that could be drawn on enough days, in the first window, best first.

    The days are the harsh ones, on which events are called, unless the study names others or they are too few.
    """
    overall = accuracy[accuracy.stratum == ALL]
    is_harsh = settings.days == "event_like" and (overall.days[overall.scenario == HARSH_DAYS] >= MIN_DAYS).any()
    plain = overall[overall.scenario == (HARSH_DAYS if is_harsh else PLAIN)]
    plain = plain[plain.window == plain.window.min()]
    size = plain.group_size[~_lacks_days(plain)].max()
    return plain[plain.group_size == size].sort_values(["rank", "cvrmse_percent", "method"])


def _lacks_days(plain: pd.DataFrame) -> pd.Series:
    """A group of nearly all of a stratum has all its readings on few days, and would be ranked by their luck."""
    return _days(plain) < min(plain.days.max(), FEW_DAYS) / 2


def _days(plain: pd.DataFrame) -> pd.Series:
    return plain.groupby(["window", "group_size"]).days.transform("max")


def _day_count(count: int) -> str:
    return counted(count, "placebo day")


def listings(accuracy: pd.DataFrame, settings: Assess) -> Iterator[Listing]:
    overall, top = accuracy[accuracy.stratum == ALL], headline(accuracy, settings)
    if top.empty:
        return
    shown = top[~is_variant(top.method) | (top["rank"] == top["rank"][is_variant(top.method)].min())]
    size, window = top.group_size.iloc[0], top.window.iloc[0]
    metrics = {
        "CV(RMSE)": "cvrmse",
        "MPE": "mpe",
        "MAPE": "mape",
        "Median PE": "median_pe",
        "Median APE": "median_ape",
        "NMBE": "nmbe",
    }
    metrics |= {"10th": "p10_error", "90th": "p90_error", "Covered": "coverage", "Of saving": "error_of_saving"}
    rows = [
        [
            row["method"],
            figure(row["rank"], 0),
            f"{row['draws']:,}",
            *(figure(row[f"{name}_percent"]) for name in metrics.values()),
        ]
        for _, row in shown.dropna(subset="rank").iterrows()
    ]
    scenario = top.scenario.iloc[0]
    harsh = ", the harshest, all blacked out together" if scenario == HARSH_DAYS else ""
    title = (
        f"Ranking for groups of {size:,}, {window}, on {_day_count(top.days.max())}{harsh}; percent of the true load"
    )
    yield Listing(title, ["Method", "Rank", "Draws", *metrics], rows)
    if len(unranked := shown[shown["rank"].isna()]):
        rows = [
            [row.method, f"{row.draws:,}/{top.draws.max():,}", figure(row.cvrmse_percent)]
            for row in unranked.itertuples()
        ]
        title = "Not ranked: these gave no estimate for over a tenth of the draws, and may have skipped the hard ones"
        yield Listing(title, ["Method", "Draws answered", "CV(RMSE) on those"], rows)

    yield from _summed_beside_aggregate(top)

    def across(title: str, cells: pd.DataFrame, labels: pd.Series, metric: str) -> Iterator[Listing]:
        if labels.nunique() > 1:
            table = cells.assign(label=labels).groupby(["method", "label"])[metric].first().unstack()
            table = table.reindex(index=shown.method, columns=labels.unique())
            yield Listing(
                title,
                ["Method", *map(words_of, table.columns)],
                [[name, *map(figure, row)] for name, row in table.iterrows()],
            )

    plain = overall[overall.scenario == scenario].sort_values(["window", "group_size"])
    labels = plain.group_size.map("{:,}".format) + (", " + plain.window if plain.window.nunique() > 1 else "")
    labels += (" (" + _days(plain).map(_day_count) + ")").where(_lacks_days(plain), "")
    yield from across("CV(RMSE) by group size, percent", plain, labels, "cvrmse_percent")
    same = overall[(overall.group_size == size) & (overall.window == window)]
    same = same.assign(
        order=same.scenario.str.extract(r"^(\d+)")[0].astype(float).fillna(1.0 * (same.scenario != PLAIN))
    ).sort_values(["order", "scenario"])
    busy, behaving = same[~same.scenario.isin([*BEHAVIOURS, *HARSH])], same[same.scenario.isin([PLAIN, *BEHAVIOURS])]
    weather = same[same.scenario.isin([PLAIN, *HARSH])]
    yield from across("CV(RMSE) by kind of day, percent", weather, weather.scenario, "cvrmse_percent")
    yield from across("CV(RMSE) when events are more frequent, percent", busy, busy.scenario, "cvrmse_percent")
    yield from across(
        "MPE when customers shift load around the event, percent", behaving, behaving.scenario, "mpe_percent"
    )
    real = overall[(overall.scenario == REAL_EVENTS) & ~is_variant(overall.method)].sort_values("median_ape_percent")
    if len(real):
        rows = [
            [row.method, f"{row.draws:,}", figure(row.median_pe_percent), figure(row.median_ape_percent)]
            for row in real.itertuples()
        ]
        yield Listing(
            "Single meters on real event days, against the reference loads of evaluate; percent",
            ["Rule", "Cases", "Median PE", "Median APE"],
            rows,
        )


def _summed_beside_aggregate(top: pd.DataFrame) -> Iterator[Listing]:
    errors, rows = top.set_index("method")[["cvrmse_percent", "mpe_percent"]], []
    for name in errors.index:
        ways = [f"{name} {way}" if f"{name} {way}" in errors.index else name for way in (AGGREGATE, PER_METER)]
        if ways != [name, name]:
            rows.append([name, *map(figure, errors.loc[ways].to_numpy().T.ravel())])
    if rows:
        headers = ["Rule", "CV(RMSE), summed load", "CV(RMSE), each meter", "MPE, summed load", "MPE, each meter"]
        yield Listing("A rule on the group's summed load, and on each meter's own; percent", headers, rows)


def untested_sizes(accuracy: pd.DataFrame, settings: Assess) -> list[str]:
    """Say which of the group sizes could not be drawn, in any stratum or in some."""
    strata = accuracy[(accuracy.stratum != ALL) & (accuracy.scenario == PLAIN)]
    most = {"participants": settings.most_participants}.get(settings.population, settings.max_meters)
    sentences = []
    for size in sorted(set(settings.group_sizes)):
        if not (lacking := set(strata.stratum) - set(strata.stratum[strata.group_size == size])):
            continue
        where = f" in {len(lacking):,} of the {strata.stratum.nunique():,} strata"
        cause = "Too few of a stratum's meters can be drawn on any placebo day; see assess.population."
        if size > most:
            needed = size * settings.max_meters // most
            cause = f"The sample has at most {most:,} to draw from. Set assess.max_meters to {2 * needed:,}."
        is_everywhere = len(lacking) == strata.stratum.nunique()
        sentences.append(f"Groups of {size:,} were not tested{'' if is_everywhere else where}. {cause}")
    return sentences


def _of_single_meters(lake: Lake) -> list[str]:
    if not lake.has(tables.HOURLY_ERRORS):
        return []
    errors = lake.collect(tables.HOURLY_ERRORS).to_pandas()
    return [
        f"Out of sample, one meter's TOWT model is off by {row.mean_error_kwh:+,.3f} kWh an hour on average"
        + (f" (±{row.half_width_by_day_kwh:,.3f} at 95%)" if row.half_width_by_day_kwh >= 0 else "")
        + ". See hourly_errors, and site_accuracy for each meter."
        for row in errors[(errors.stratum == ALL) & (errors.method == "towt")].itertuples()
    ]


def recommendation(accuracy: pd.DataFrame, settings: Assess) -> list[str]:
    top = headline(accuracy, settings).dropna(subset="rank")
    by_experiment, top = top[top.method == EXPERIMENT], top[top.method != EXPERIMENT]
    if top.empty:
        return ["No method had an answer for enough of the draws to be ranked."]
    same = accuracy.merge(top[["stratum", "window", "group_size"]].head(1)).set_index("method")
    gains = same.mpe_percent[same.scenario == "gaming"] - same.mpe_percent[same.scenario == PLAIN]

    def describe(lead: str, among: pd.DataFrame) -> Iterator[str]:
        for row in among.head(1).itertuples():
            text = f"{lead} {row.method}: its typical error is {row.cvrmse_percent:.1f}% of the load"
            if row.bias_p_value < SIGNIFICANT:
                text += (
                    f", and it {'over' if row.mpe_percent > 0 else 'under'}states the baseline "
                    f"by {abs(row.mpe_percent):.1f}%"
                )
            elif row.days > 1:
                text += ", with no clear bias"
            gain = gains.get(row.method, 0)
            yield text + (f". Gaming could inflate it by {gain:.0f}%." if gain >= 0.5 else ".")

    needs_notice = top.method.str.endswith(" notice")
    lines = list(describe("The most accurate method is", top))
    if needs_notice.iloc[0]:
        lines += describe("If customers hear of events a day ahead, it is", top[~needs_notice])
    lines += describe(
        "The most accurate settlement rule, as defined, is", top[_is_rule(top.method) & ~is_variant(top.method)]
    )
    lines += describe("With meters held out at random, the method would be", by_experiment)
    if top.days.max() >= MIN_DAYS:
        lines.append(
            f"For groups of {top.group_size.iloc[0]:,}, one event's saving of under "
            f"{1.645 * top.cvrmse_percent.iloc[0]:.1f}% of the load cannot be told from zero."
        )
    if top.days.max() < FEW_DAYS:
        lines.append(f"With only {_day_count(top.days.max())}, the ranks may be luck.")
    return lines


def hold_out_advice(lake: Lake) -> tuple[list[Listing], list[str]]:
    """Say how many meters an experiment would have to hold out. An earlier release's results do not."""
    if not lake.has(tables.HOLD_OUT_SIZES) or (sizes := lake.collect(tables.HOLD_OUT_SIZES).to_pandas()).empty:
        return [], []
    sizes = sizes.sort_values(["enrolled", "held_out"])
    rows = [
        [
            f"{row.enrolled:,}",
            f"{row.held_out:,}",
            figure(row.error_kw, 3),
            figure(row.error_of_saving_percent),
            figure(row.detectable_percent),
        ]
        for row in sizes.itertuples()
    ]
    headers = ["Enrolled", "Held out", "Error, kW a meter", "Error, % of saving", "Detects, % of load"]
    enough = next(sizes[sizes.is_enough].itertuples())
    saving = f"a saving of {enough.saving_kw / enough.load_kw:.0%}"
    saving += f" ({enough.saving_kw:,.3f} kW a meter; see assess.saving_share)"
    advice = f"hold out at least {enough.held_out:,} of the {enough.enrolled:,} meters"
    if enough.enrolled > sizes.enrolled.min() or len(sizes) == 1:
        advice = f"an experiment needs {enough.enrolled:,} meters, with half of them held out"
    sentence = f"To detect {saving} in one event, four times in five, {advice}. Drawing whole clusters takes more."
    return [Listing("One event's error with meters held out at random", headers, rows)], [sentence]


def show_assessment(study: Study, lake: Lake) -> None:
    accuracy = lake.collect(tables.ACCURACY).to_pandas()
    sizes, advice = hold_out_advice(lake)
    show([*listings(accuracy, study.assess), *sizes])
    say("\n".join(["", *COLUMNS, "The table `accuracy` has every cap, stratum and metric.", ""]))
    say("\n".join([*recommendation(accuracy, study.assess), *advice, *_of_single_meters(lake)]))
    for sentence in untested_sizes(accuracy, study.assess):
        say(f"Warning: {sentence}")
