"""`predict`, `target` and `value` beside the `run` that they build on."""

from datetime import timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from drspark.reports.terminal.console import print_table
from scripts.benchmarks.harness.inputs import Inputs, Request
from scripts.benchmarks.harness.runs import measure, scratch
from scripts.benchmarks.harness.watch import HEADERS

COMMANDS = ("run", "predict", "target", "value")


def _more_inputs(inputs: Inputs, folder: Path) -> dict[str, dict[str, str]]:
    """Write an event for the day after the readings, with the last event's weather, and the season's prices."""
    schedule, weather = inputs.utility.schedule, pd.read_csv(inputs.folder / "weather.csv")
    tomorrow, last_event = (
        str(schedule.first_day + timedelta(day)) for day in (schedule.days, schedule.event_times[-1][0])
    )
    hours = pd.date_range(schedule.first_day, tomorrow, freq="h")
    frames = {
        "upcoming": pd.DataFrame({"start": [f"{tomorrow} 16:00"], "duration": 4}),
        "weather_forecast": weather[weather.time.str.startswith(last_event)].replace(last_event, tomorrow, regex=True),
        "prices": pd.DataFrame({"start": hours, "price_per_mwh": 40 + 10 * hours.hour}),
    }
    for name, rows in frames.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    return {name: {"path": str(folder / f"{name}.csv")} for name in frames}


def report(request: Request, sizes: list[Inputs]) -> None:
    for engine in request.engines:
        with scratch(request.data) as folder:
            sections: dict[str, dict[str, Any]] = {
                "inputs": _more_inputs(sizes[-1], folder),
                "target": {"goal_kw": 5000},
            }
            totals = {name: measure(sizes[-1], engine, folder, name, None, True, **sections).total for name in COMMANDS}
        rows = [
            [name, *total.cells()[1:], f"{total.seconds / totals['run'].seconds:.2f}"] for name, total in totals.items()
        ]
        print_table(f"{sizes[-1]}, on {engine}", ["Command", *HEADERS[1:], "Time over run's"], rows, text_columns=[0])
