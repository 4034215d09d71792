"""The tables of docs/thresholds.md, which scripts/reference writes.

Each sentence says in words what a check does, and takes its numbers from the check's own constants. So a changed
constant changes the page, but a changed rule needs a new sentence here.
"""

from collections.abc import Iterable
from math import exp, isinf
from typing import NamedTuple

from drspark.methods.cautions import codes, day_type, wrong_clock
from drspark.methods.cleaning import suspicions
from drspark.methods.copies import verdicts
from drspark.methods.damage import (
    catch_ups,
    jump_search,
    jumps,
    outages,
    period,
    registers,
    span,
    stuck,
    temperatures,
    values,
)
from drspark.methods.experiment import balance
from drspark.methods.matching import quality
from drspark.methods.savings import second_opinion

INTRODUCTION = """\
Look up a code here to see when drspark gives it. [Cautions](cautions.md) and [Checking inputs](checks.md) say what each
code means and what to do about it. These numbers are not settings, but [`[validation]`](settings.md#validation) can
turn off a check of readings or weather. The tables give each rule's main conditions. The code has the rest."""

Row = tuple[str, ...]


class ThresholdTable(NamedTuple):
    heading: str
    introduction: str
    header: Row
    rows: list[Row]


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def factor(level: float) -> str:
    """The factor that a constant of jumps.py stands for. Those constants are logarithms."""
    return f"{exp(level):g}"


def duration(hours: float) -> str:
    if hours > 72 and hours % 24 == 0:
        return f"{hours / 24:g} days"
    return "1 hour" if hours == 1 else f"{hours:g} hours"


def clock_time(hour: float) -> str:
    return f"{int(hour):02}:{round(hour % 1 * 60):02}"


def numbers(found: Iterable[float]) -> str:
    return ", ".join(f"{number:g}".replace("-", "−") for number in found)


def above_peak(times: float, besides_kwh: float) -> str:
    return f"over {times:g} times the peak plus {besides_kwh:g} kWh"


def cautions() -> ThresholdTable:
    when = {
        "drop_at_other_hours": f"drspark [moves the event](cautions.md#a-wrong-clock) by up to "
        f"{wrong_clock.FARTHEST_HOURS} hours. The saving in the gained hours is over {percent(wrong_clock.LOAD_SHARE)} "
        f"of the load. That saving, and its lead over the lost hours, are over {wrong_clock.ERRORS} times the usual "
        f"error on other days. The lost hours hold under {percent(wrong_clock.LEFT_BEHIND)} as much",
        "participants_missing": f"{percent(codes.MISSING_PARTICIPANTS)} of the participants have no figure. In `run`, "
        f"fewer are enough if scaling for them moves the saving by over {percent(codes.MISSING_PARTICIPANTS)}",
        "hours_missing": f"The measured participants lack over {percent(codes.MISSING_HOURS)} of their event hours. "
        f"In `run`, fewer are enough if scaling for them moves the saving by over "
        f"{percent(codes.MISSING_PARTICIPANTS)}",
        "damage_left_out": f"Readings were left out for {percent(codes.DAMAGED_PARTICIPANTS)} of the participants, or "
        f"{percent(codes.FAULTY_COMPARISON_METERS)} of the comparison meters. A meter counts in full if the damage is "
        "on the event's days, and otherwise by the damaged share of the period",
        "doubtful_readings": f"Doubted readings bear on {percent(codes.DOUBTED_LOAD)} of the participants' load, or "
        f"{percent(codes.FAULTY_COMPARISON_METERS)} of the comparison group's. It also applies if "
        f"{percent(codes.MISSING_PARTICIPANTS)} of the participants read zero throughout",
        "all_read_zero": f"{codes.SEVERAL_METERS} or more participants were measured, and all read zero in an event "
        "hour",
        "weather_missing": f"Temperatures in event hours are missing or damaged for {percent(codes.FAULTY_WEATHER)} of "
        "the meters",
        "weather_outside_fit": f"For {percent(codes.OUTSIDE_FIT)} of the participants, an event hour is over "
        f"{codes.OUTSIDE_FIT_F} °F hotter or colder than any hour that their models were fitted on. "
        f"In `run`, {codes.OUTSIDE_FIT_WITHOUT_POOL_F} °F for any of them is enough if `calibrated` measures "
        f"{codes.LARGE_GROUP} or more without a pool",
        "one_meter_dominates": f"One of {codes.SEVERAL_METERS} or more meters makes most of a saving that differs from "
        "zero",
        "saving_exceeds_load": "Load fell, or rose, by more than the whole expected load",
        "poor_match": f"The two groups' mean days differ by over {percent(quality.POOR_SHAPE)} in shape, or by over a "
        f"factor of {quality.POOR_SIZE_RATIO:g} in size",
        "sat_out_days": f"{percent(codes.SAT_OUT)} of the participants sat out an event within {codes.SAT_OUT_DAYS} "
        f"days, and the adjustment is over {percent(codes.SAT_OUT_ADJUSTMENT)} of the saving",
        "methods_disagree": "The two intervals do not overlap, and the figures differ by over "
        f"{percent(second_opinion.LEAST_DIFFERENCE)} of the load",
        "unlike_day_type": f"Within {day_type.NEARBY_DAYS} days, the group's working days and days off differ by over "
        f"{percent(day_type.LEAST_CONTRAST)}. Outside the event's hours, its distance from the other type's mean day "
        f"is under {percent(day_type.NEARER)} of that from its own",
        "copied_participants": f"{percent(codes.COPIED_PARTICIPANTS)} of the participants "
        "[repeat the load](checks.md#copies) of another",
        "no_uncertainty": f"Half the interval is under {percent(codes.NO_WIDTH)} of the load",
        "unbalanced_groups": "An experiment's groups differ in their usual load in the event's hours, or in the share "
        "that could not be measured; or more of the controls were called to another event on those days. The p-value "
        f"is under {balance.UNLIKELY:g}",
        "drawn_in_clusters": f"The study has no `experiment.cluster_by`, but a column of the meters has "
        f"{balance.FEWEST_CLUSTERS} values, and the meters of each value are all in one group. Chance would have "
        f"split off {balance.EXPECTED_SPLITS} meters",
    }
    rows: list[Row] = [(f"`{code}`", when[code]) for code in codes.SENTENCES]
    return ThresholdTable("Cautions", "A count or a share means that many or more.", ("Code", "Applies when"), rows)


def copies() -> ThresholdTable:
    rows: list[Row] = [
        (
            "`copy`, `scaled_copy`",
            f"In some week, the meter differs from a multiple of the participant by under "
            f"{percent(verdicts.COPY_DIFFERENCE)} of what the participant's model cannot explain",
        ),
        (
            "`includes`, `part`",
            f"One meter repeats the other's unexplained changes one for one, give or take "
            f"{percent(verdicts.SLOPE_TOLERANCE)}, also in the hours without exports. It reads less than it in at most "
            f"{percent(verdicts.MOST_HOURS_BELOW)} of the hours",
        ),
    ]
    introduction = f"A pair needs {verdicts.FEWEST_HOURS} hours that both meters have read."
    return ThresholdTable("Copies", introduction, ("Kind", "Applies when"), rows)


def sentinel_rows() -> list[Row]:
    return [
        (
            "Left out",
            f"A code such as 999.9, −9999 or 65535 is over {values.HEADROOM:g} times the meter's usual daily peak. "
            "drspark also finds codes that were summed with real quarter hours",
        ),
        ("Left out", f"A meter that never exports reads one of {numbers(values.NEGATIVE_SENTINELS)}"),
        ("Doubted", "Such a value is in an event, and a battery could have exported it"),
    ]


def register_rows() -> list[Row]:
    return [
        (
            "Left out",
            f"Readings rise in {registers.REGISTER_RISES} hours without a fall, and that is not the meter's daily "
            "habit. The pieces that a rollover cuts off are left out too",
        ),
        (
            "Left out",
            f"Readings drift one way for {registers.DRIFT_DAYS} days, by over {registers.DRIFT_SWINGS} times their "
            "daily swing",
        ),
        (
            "Left out",
            f"Readings over {registers.LEAST_TOTAL} kWh wander: they change over {registers.WANDER_RATIO:g} times as "
            "much in a week as in a day",
        ),
        (
            "Left out",
            f"Over {percent(registers.MOST)} of a meter's readings fail this check. The rest are left out too",
        ),
    ]


def outage_rows() -> list[Row]:
    weekdays, weekend_days = outages.HABIT_RUNS
    return [
        ("Left out", f"A meter that otherwise stays above {percent(outages.CLEAR)} of its usual daily peak reads zero"),
        (
            "Left out",
            f"Any other meter suddenly reads zero, in {outages.FEWEST_ODD_HOURS} hours or more in which its load is "
            f"seldom under {percent(outages.NEAR_ZERO)} of that peak",
        ),
        (
            "Left out",
            f"Load is under {percent(outages.DEEP_DIP)} of the base load for {duration(outages.DIP_HOURS)} or more, in "
            f"which the base load comes to at least {outages.SURE_DIP_KWH} kWh",
        ),
        ("Doubted", f"Load is under {percent(outages.DIP)} of the base load for {duration(outages.DIP_HOURS)} or more"),
        ("Doubted", "The meter reads zero throughout the period"),
        ("Doubted", f"A site that often reads zero at {clock_time(outages.DEAD_OF_NIGHT)} does so for days"),
        (
            "Kept",
            f"The zeros are a habit: {weekdays} other runs of zeros in {outages.HABIT_DAYS} days come at that time of "
            f"day, or {weekend_days} at weekends",
        ),
        ("Kept", f"The zeros last under a day, and replace under {period.LEAST_KWH:g} kWh"),
    ]


def multiplier_rows() -> list[Row]:
    all_day, shortest = duration(jumps.ALL_DAY_HOURS), duration(jump_search.SHORTEST_HOURS)
    return [
        (
            "Left out",
            f"Base and peak abruptly rise or fall by a factor of {factor(jumps.LARGE)}, for {all_day} or more, and the "
            "day keeps its shape",
        ),
        (
            "Left out",
            f"The day keeps its shape closely, and rises by a factor of {factor(jumps.MEDIUM)}. The load must be "
            f"steady, or the rise must last over {duration(jumps.HEAT_WAVE_HOURS)}",
        ),
        (
            "Left out",
            f"A steady load keeps its shape closely, and rises by a factor of {factor(jumps.SMALL)} for over "
            f"{period.MIN_DAYS} days",
        ),
        (
            "Left out",
            f"Whatever the shape, load is {factor(jumps.HUGE)} times the peak or under 1/{factor(jumps.VAST)} of the "
            f"usual, for {shortest} or more",
        ),
        (
            "Left out",
            f"Whatever the shape, base and peak rise by a factor of {factor(jumps.LARGE)} for over "
            f"{duration(jumps.FEW_DAYS_HOURS)}",
        ),
        (
            "Doubted",
            f"A rise reaches no more than {factor(jumps.SMALL_HOME)} kWh, or {factor(jumps.ANY_HOME)} kWh if the "
            "shape changes. It may be an empty home that is lived in again",
        ),
        ("Doubted", f"A steady load changes by a factor of {factor(jumps.SMALL)} or more"),
        (
            "Doubted",
            f"A scattered load, such as a home's, rises by a factor of {factor(jumps.SCATTERED_RISE)} or falls by a "
            f"factor of {factor(jumps.STEEP)}",
        ),
    ]


def stuck_rows() -> list[Row]:
    return [
        (
            "Left out",
            f"One value lasts {duration(stuck.SURE_HOURS)} or more, and {stuck.STUCK_RATIO:g} times as long as any but "
            f"the meter's {stuck.USUAL_REPEATS - 1} longest repeats. The odds of that must be under 1 in "
            f"{1 / stuck.CHANCE:,.0f}",
        ),
        (
            "Left out",
            f"Such a run lasts {duration(stuck.STUCK_HOURS)} or more, and under {percent(stuck.FINE)} of the meter's "
            "readings repeat the one before",
        ),
        ("Doubted", f"In any other meter, such a run lasts {stuck.STUCK_HOURS} to {stuck.SURE_HOURS - 1} hours"),
        ("Doubted", f"The run is at the idle level, and over {percent(stuck.COARSE)} of the meter's readings repeat"),
    ]


def catch_up_rows() -> list[Row]:
    least, most = catch_ups.MATCH
    doubted, left_out = catch_ups.UNMATCHED
    return [
        (
            "Left out",
            f"A high reading follows a gap or zeros, and holds {least:g} to {most:g} times their usual energy. drspark "
            "leaves out the zeros too",
        ),
        ("Left out", f"A reading after a gap or zeros is over {left_out} times the peak"),
        ("Doubted", f"A reading after a gap or zeros is over {doubted} times the peak"),
    ]


def spike_rows() -> list[Row]:
    rows: list[Row] = [("Left out", f"Load is {above_peak(*values.GROSS)}")]
    for times, besides_kwh, hours in values.BRIEF:
        rows.append(("Left out", f"Load is {above_peak(times, besides_kwh)}, for up to {duration(hours)}"))
    times, besides_kwh, hours = values.BRIEF_IN_EVENT
    return [
        *rows,
        ("Left out", f"Load is {above_peak(times, besides_kwh)}, for {duration(hours)} in the midst of an event"),
        ("Left out", f"The usual use has its sign reversed for {duration(values.MIRRORED_HOURS)} or more"),
        ("Doubted", f"Load is {above_peak(*values.DOUBTFUL)}"),
        ("Doubted", f"A meter that does not export exports over {percent(values.ODD_EXPORT)} of its peak"),
    ]


def readings() -> ThresholdTable:
    checks = {
        "sentinel": sentinel_rows(),
        "register_total": register_rows(),
        "outage": outage_rows(),
        "multiplier": multiplier_rows(),
        "stuck": stuck_rows(),
        "catch_up": catch_up_rows(),
        "spike": spike_rows(),
    }
    introduction = (
        f"Every check but `sentinel` and `register_total` needs {period.MIN_DAYS} days of the meter's readings. For "
        f"`spike`, the **peak** is the load that the meter reaches on {values.PEAK_DAYS} days. A meter's **base load** "
        f"is the daily low that only {percent(outages.BASE_DAYS)} of its days go under."
    )
    rows: list[Row] = [(f"`{name}`", *row) for name, found in checks.items() for row in found]
    return ThresholdTable("Damaged readings", introduction, ("Check", "Verdict", "When"), rows)


def responses() -> ThresholdTable:
    rows: list[Row] = [
        (
            f"It reads zero through an event, from up to {period.RESPONSE_LEAD} hours before it, and for up to "
            f"{period.RESPONSE_SPARE} hours outside it in all",
            "Kept",
        ),
        (
            f"It reads zero from up to {period.DOUBTFUL_LEAD} hours before an event ({period.NOTIFIED_LEAD} after a "
            f"notification) until up to {period.DOUBTFUL_TAIL} hours after it",
            "Doubted",
        ),
        ("It reads zero for a part of an event, or from one day's event to the next day's", "Doubted"),
        ("It reads zero from earlier, or for longer", "Left out, as an outage"),
        (
            f"It reads zero for up to {catch_ups.BATTERY_HOURS} hours around an event, and then recharges",
            "At most doubted",
        ),
        (
            f"It exports, recharges, pre-cools or rebounds within {values.AROUND_EVENT} hours of an event",
            f"At most doubted, unless it is {above_peak(*values.GROSS)}",
        ),
        (
            "It exports through an event",
            f"Kept, unless the export is {above_peak(*values.BRIEF_IN_EVENT[:2])}",
        ),
        (
            f"It raises its load on an event's days and the day before, by a factor under {factor(jumps.STEEP)}",
            "At most doubted",
        ),
    ]
    introduction = "Around a meter's own events, these verdicts replace those above."
    return ThresholdTable("Responses to events", introduction, ("What the site does", "Verdict"), rows)


def stray_stamps() -> ThresholdTable:
    filled = f"under {percent(span.FILLED_SHARE)} of what they and the gap would usually hold"
    rows: list[Row] = [
        ("Stray", f"They hold under half a usual day's readings, and {filled}"),
        (
            "Stray",
            f"The gap is over {span.FAR_DAYS} days. They hold under {percent(span.MOST_SHARE)} of all readings, and "
            f"{filled}",
        ),
        (
            "Kept",
            f"They have an event, and hold over {span.FEW_READINGS} readings or {percent(span.FEW_SHARE)} of a usual "
            "day's",
        ),
    ]
    introduction = "The check `stray_stamp` judges days that lie beyond a gap, at either end of the data."
    return ThresholdTable("Stray stamps", introduction, ("Verdict", "When"), rows)


def placeholder_rules() -> list[str]:
    rules = [
        f"The value is under {numbers([temperatures.COLDEST_F])} °F or over {temperatures.HOTTEST_F} °F. This applies "
        "even with the check off",
        f"0 °F, 0 °C or nines lie {temperatures.PLACEHOLDER_JUMP_F} °F from both neighbours",
    ]
    for hours, step_f in temperatures.LASTING_ZEROS:
        step = f", with a step of {step_f} °F at either end" if step_f else ""
        rules.append(f"0 °F or 0 °C lasts {duration(hours)}{step}")
    return rules


def jump_rules() -> list[str]:
    rules = []
    for jump_f, hours in temperatures.JUMPS_AND_BACK:
        when = "at any time" if isinf(hours) else f"within {duration(hours)}"
        larger = f". One of the two jumps must be {temperatures.JUMP_F} °F" if jump_f < temperatures.JUMP_F else ""
        rules.append(f"The temperature jumps by {jump_f} °F, and jumps back {when}{larger}")
    lone = f"The temperature jumps by {temperatures.LONE_JUMP_F} °F and never jumps back"
    return [*rules, f"{lone}. drspark rejects the shorter stretch"]


def stuck_weather_rules() -> list[str]:
    moving_hours, moving_f = temperatures.STUCK_AND_MOVING
    seldom_hours, seldom_f = temperatures.STUCK_AND_SELDOM
    return [
        f"One value lasts {duration(temperatures.STUCK_HOURS)}, unless the station usually hardly moves",
        f"One value lasts {duration(temperatures.STUCK_DAY_HOURS)}, in which the station usually moves {seldom_f} °F",
        f"One value lasts {duration(moving_hours)}, in which the station usually moves {moving_f} °F",
        f"One value lasts {duration(seldom_hours)}, in which the station usually moves {seldom_f} °F. The run must end "
        f"in a jump of {temperatures.PLACEHOLDER_JUMP_F} °F, or so many repeats must be very unlikely",
    ]


def weather() -> ThresholdTable:
    checks = {
        "weather_placeholder": placeholder_rules(),
        "weather_jump": jump_rules(),
        "weather_stuck": stuck_weather_rules(),
    }
    introduction = (
        f"A jump is a change in one hour, and each further hour between two observations allows "
        f"{temperatures.DRIFT_F} °F more. A station whose median step is over {temperatures.USUAL_STEP_F:g} °F needs "
        f"larger jumps, in proportion. What a station usually does is judged over {temperatures.HISTORY_DAYS} days. A "
        f"smooth spell at freezing point is not stuck until it lasts {duration(temperatures.LONGEST_THAW_HOURS)}."
    )
    rows: list[Row] = [(f"`{name}`", rule) for name, rules in checks.items() for rule in rules]
    return ThresholdTable("Damaged weather", introduction, ("Check", "Rejects observations when"), rows)


def flags_and_suspicions() -> ThresholdTable:
    earliest, latest = map(clock_time, suspicions.WARM_HOURS)
    rows: list[Row] = [
        ("`stuck`", f"A meter reads the same value for {duration(suspicions.STUCK_HOURS)} in a row"),
        (
            "`spike`",
            f"An hour is over {suspicions.SPIKE_KWH} kWh, and over {suspicions.SPIKE_RATIO} times the meter's mean",
        ),
        ("`outsized`", f"A meter's mean use is over about {suspicions.OUTSIZED_RATIO} times its sector's median"),
        (
            "`shifted_hours`",
            f"A station's warmest time of day is outside {earliest} to {latest}, or load before "
            f"{clock_time(suspicions.QUIET_HOURS.stop)} is well above the day's lowest",
        ),
        (
            "`wrong_unit`",
            f"A station never passes {suspicions.MAX_LIKELY_CELSIUS} °F, or its median is "
            f"{suspicions.MIN_UNLIKELY_MEDIAN_F} °F or more",
        ),
    ]
    introduction = f"The suspicions `shifted_hours` and `wrong_unit` need {suspicions.MIN_DAYS} days of data."
    return ThresholdTable("Flags and suspicions", introduction, ("Code", "Applies when"), rows)


def tables() -> list[ThresholdTable]:
    return [cautions(), copies(), readings(), responses(), stray_stamps(), weather(), flags_and_suspicions()]
