"""How often each caution fires on events with no planted damage, and how often a wrong clock is found."""

import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import drspark
from drspark.engine.embedded import Embedded
from drspark.methods.cautions.codes import SENTENCES
from drspark.simulate.files import write_utility
from drspark.simulate.utility import Utility

# A fifth of the buildings cut their load by a fifth, from 14:00 to 18:00 on every ninth day that is a weekday.
SHARE, CUT, EVERY_DAYS, EVENT_HOURS = 0.2, 0.2, 9, range(14, 18)
LATE_HOURS = 3
TABLES = {"run": "event_impacts", "settle": "settlements", "evaluate": "ex_post_events"}
Study = tuple[dict[str, Any], dict[str, pd.DataFrame]]


def shares(folder: Path) -> dict[str, pd.DataFrame]:
    """For each command, the percentage of figures with each caution, by data set."""
    with tempfile.TemporaryDirectory() as scratch:
        write_utility(Utility(2000, 200, 0), Path(scratch), Embedded())
        sets: dict[str, list[Study]] = {
            "Cambridge": list(_buildings(folder / "cambridge")),
            "Campuses": list(_buildings(folder / "campuses")),
            "London": [(_settings(folder / "london/study_aligned.toml"), {})],
            "Simulated": [(_settings(Path(scratch) / "study.toml"), {})],
        }
        clean = {name: pd.concat(map(_cautions, studies)) for name, studies in sets.items()}
        late = {name: pd.concat(_cautions(_logged_late(each)) for each in sets[name]) for name in list(sets)[:2]}
    return {
        f"`{command}`: % of figures": pd.DataFrame(
            {
                name: _column(found[command], late[name][command] if name in late else None)
                for name, found in clean.items()
            }
        )
        for command in TABLES
    }


def _column(clean: pd.Series, late: pd.Series | None) -> dict[str, str]:
    def percent(found: pd.Series, code: str) -> str:
        return f"{100 * found.str.contains(code).mean():.0f}"

    return {
        "Figures": f"{len(clean):,}",
        **{f"`{code}`": percent(clean, code) for code in SENTENCES},
        "Any": percent(clean, "."),
        f"A log that is {LATE_HOURS} hours late is found": "" if late is None else percent(late, "drop_at_other_hours"),
    }


def _cautions(study: Study) -> pd.Series:
    """Of the results that have a figure, by command."""
    settings, frames = study
    with tempfile.TemporaryDirectory() as lake:
        stages = ["ingest", "impacts", "settle", "evaluate"]
        results = drspark.run(settings, lake=lake, engine="embedded", stages=stages, inputs=frames)
        rows = pd.concat({command: results.table(name).toPandas() for command, name in TABLES.items()})
    return rows[rows.savings_kwh.notna() & (rows.group.fillna("all") == "all")].cautions.fillna("").droplevel(1)


def _settings(file: Path) -> dict[str, Any]:
    settings = tomllib.loads(file.read_text())
    for each in settings["inputs"].values():
        each["path"] = str(file.parent / each["path"])
    return settings


def _buildings(folder: Path) -> Iterator[Study]:
    """A study for each station. Cambridge's own planted events are in July and August, and so are left aside."""
    meters, weather = pd.read_csv(folder / "meters.csv"), pd.read_parquet(folder / "weather.parquet")
    readings = pd.read_parquet(folder / "readings.parquet").query("kwh != 0").astype({"meter_id": str})
    readings["start"] = pd.to_datetime(readings.start, utc=True)
    for _, listed in meters.assign(timezone=meters.get("timezone", "Europe/London")).groupby("timezone"):
        timezone, rows = listed.timezone.iloc[0], readings[readings.meter_id.isin(listed.meter_id)]
        local = rows.start.dt.tz_convert(timezone).dt.tz_localize(None)
        days = pd.date_range(local.min().ceil("D"), local.max().floor("D"))[46:-16:EVERY_DAYS]
        days = days[(days.dayofweek < 5) & ~(days.month.isin([7, 8]) & (folder.name == "cambridge"))]
        called = listed.meter_id.sample(frac=SHARE, random_state=0)
        is_cut = local.dt.normalize().isin(days) & local.dt.hour.isin(EVENT_HOURS) & rows.meter_id.isin(called)
        start, end = (days + pd.Timedelta(hours=hour) for hour in (EVENT_HOURS.start, EVENT_HOURS.stop))
        events = pd.DataFrame({"event_id": days.strftime("%m-%d"), "start": start, "end": end})
        described = {"sector": "non_residential", "climate_zone": "1", "solar": False}
        frames = {
            "readings": rows.assign(kwh=rows.kwh * np.where(is_cut, 1 - CUT, 1)),
            "weather": weather.assign(time=pd.to_datetime(weather.time, utc=True)),
            "meters": listed[["meter_id", "station_id"]].assign(**described),
            "events": events,
            "participation": called.to_frame().merge(events.event_id, "cross"),
        }
        yield {"timezone": timezone}, frames


def _logged_late(study: Study) -> Study:
    settings, frames = study
    events, late = frames["events"], pd.Timedelta(hours=LATE_HOURS)
    return settings, frames | {"events": events.assign(start=events.start + late, end=events.end + late)}
