"""The files of a release. They are made from its noised figures and from nothing else about any meter."""

from math import inf

import pandas as pd

from drspark.engine.files import files_of
from drspark.errors import InputError
from drspark.lake.store import Lake
from drspark.methods.privacy.mechanisms import MINIMUM_METERS
from drspark.reports.charts import Chart, Series, numbers, power_unit
from drspark.reports.file_writers import csv_bytes
from drspark.reports.html.render import render
from drspark.reports.terminal.console import say, show
from drspark.reports.text import Listing, figure
from drspark.settings.paths import resolve_path
from drspark.settings.study import Study
from drspark.stages.publish.stage import TARGET_NOISE, Release

NOTABLE_PERCENT = 1


def write_release(study: Study, lake: Lake, release: Release, out: str | None) -> str:
    """Returns the folder."""
    files = {f"{name}.csv": csv_bytes(getattr(release, name), study.timezone) for name in ("events", "hours", "groups")}
    files["index.html"] = _page(study, release)
    for name, content in files.items():
        lake.files.write(f"public/{release.release_id}/{name}", content)
    if out is None:
        return f"{lake.path}/public/{release.release_id}"
    try:
        copy = files_of(resolve_path(out), lake.engine)
        if others := [name for name, content in files.items() if copy.read(name) not in (None, content)]:
            raise InputError(
                f"{out.rstrip('/')}/{others[0]}: there is another file of this name. Choose another --out."
            )
        for name, content in files.items():
            copy.write(name, content)
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}.") from None
    return out


def _in_words(group: str) -> str:
    return (
        "All published groups"
        if group == "all"
        else group[0].upper() + group[1:].replace("_residential", "-residential", 1)
    )


def _listing(study: Study, release: Release) -> Listing:
    events, hours = release.events, release.hours[release.hours.is_event_hour]
    starts = hours.groupby("event_id").hour_start.min().dt.tz_convert(study.timezone).dt.strftime("%Y-%m-%d %H:%M")
    unit, size = power_unit(events.savings_kwh / events.event_hours)
    rows = [
        [
            row.event_id,
            starts[row.event_id],
            _in_words(row.group),
            f"{row.meters:,}",
            f"±{figure(row.meters_noise, 0)}",
            figure(row.savings_kwh / row.event_hours / size),
            f"±{figure(row.savings_noise_kwh / row.event_hours / size)}",
            figure(row.savings_percent),
            f"±{figure(row.savings_noise_percent)}",
        ]
        for row in events.itertuples()
    ]
    headers = ["Event", "Start", "Group", "Participants", "Noise", f"Saved {unit}", "Noise", "Saved %", "Noise"]
    return Listing("Mean savings in event hours, each with its 95% noise bound", headers, rows)


def _notes(release: Release) -> list[str]:
    notes = [
        f"The noise gives differential privacy with ε = {release.epsilon:g} and δ = {release.delta:g}, "
        "for all that one meter adds to these figures.",
        "Bars and ± figures bound that noise 95% of the time. They leave out the error of the measurement itself.",
        "A group with under {residential} homes or {non_residential} other meters is withheld, and is in no "
        "total.".format(**MINIMUM_METERS),
    ]
    for row in release.groups.itertuples():
        note = f"{_in_words(row.group)}: hourly values were clamped to {row.low_kwh:g} to {row.high_kwh:g} kWh."
        if row.clamped_percent > NOTABLE_PERCENT:
            note += f" That cuts the largest {row.clamped_percent:.0f}% or so of meters, and understates savings."
        notes.append(note)
    return notes


def _page(study: Study, release: Release) -> bytes:
    whole = release.events[release.events.group == "all"]
    unit, size = power_unit(whole.savings_kwh / whole.event_hours)
    saved, noise = (numbers(whole[name] / whole.event_hours / size) for name in ("savings_kwh", "savings_noise_kwh"))
    series = [Series("Saving", whole.event_id.tolist(), saved, "bar", noise)]
    overview = Chart("Mean saving in event hours, with 95% noise bounds", "Event", f"Saving ({unit})", series)
    cells = {
        f"{event_id}: {_in_words(group)}": _charts(rows, study.timezone)
        for (event_id, group), rows in release.hours.groupby(["event_id", "group"], sort=False)
    }
    return render(
        "public.html",
        study=study,
        release=release,
        overview=overview,
        notes=_notes(release),
        listing=_listing(study, release),
        cells=cells,
    )


def _charts(rows: pd.DataFrame, timezone: str) -> list[Chart]:
    (unit, size), x = (
        power_unit(rows.counterfactual_kwh),
        rows.hour_start.dt.tz_convert(timezone).dt.strftime("%H:%M").tolist(),
    )
    during, time = rows.is_event_hour.to_numpy().nonzero()[0].tolist(), "Hour starting (local time)"

    def series(name: str, column: str, kind: str, noise: str = "sums_noise_kwh") -> Series:
        return Series(name, x, numbers(rows[column] / size), kind, numbers(rows[noise] / size))

    drawn = [
        (
            title,
            "Load",
            [
                series("Observed", f"{prefix}observed_kwh", "line"),
                series("Counterfactual", f"{prefix}counterfactual_kwh", "dashed"),
            ],
        )
        for title, prefix in (("Participants", ""), ("Comparison group", "comparison_"))
    ]
    drawn.append(("Hourly saving", "Saving", [series("Saving", "savings_kwh", "bar", "savings_noise_kwh")]))
    return [Chart(title, time, f"{name} ({unit})", each, [during[0], during[-1]]) for title, name, each in drawn]


def show_release(study: Study, release: Release, folder: str, spent: tuple[float, float]) -> None:
    show([_listing(study, release)])
    say("\n" + "\n".join(_notes(release)))
    say(
        "" if release.is_new else "\nThis was published before. These are the same figures, and they cost nothing more."
    )
    _show_budget(study, spent)
    say(f"The release is in {folder}")


def show_dry_run(study: Study, events: pd.DataFrame, spent: tuple[float, float]) -> None:
    rows = [
        [
            row.event_id,
            *map(figure, (row.unclamped_kwh, row.savings_kwh, row.savings_noise_kwh)),
            figure(row.epsilon, 2) if row.epsilon < inf else "out of reach",
        ]
        for row in events.itertuples()
    ]
    headers = ["Event", "Saved kWh at the cut-off", "As clamped at this ε", "95% noise", f"ε for {TARGET_NOISE:.0%}"]
    show(
        [
            Listing(
                f"Dry run at ε = {study.publish.epsilon:g}. These figures have no noise, and must not be published",
                headers,
                rows,
            )
        ]
    )
    if len(reached := events.epsilon[events.epsilon < inf]):
        say(
            f"\nε = {reached.max():,.2f} keeps the noise under {TARGET_NOISE:.0%} "
            f"of the savings in {len(reached)} of {len(events)} events."
        )
    say("Fewer events, a smaller publish.hours_around or tighter publish.bounds_kwh need less. Nothing was spent.")
    _show_budget(study, spent)


def _show_budget(study: Study, spent: tuple[float, float]) -> None:
    settings = study.publish
    say(
        f"Spent so far: ε {spent[0]:g} of {settings.budget_epsilon:g}, and δ {spent[1]:g} of {settings.budget_delta:g}."
    )
