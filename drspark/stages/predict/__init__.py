"""`predict`: what the participants will deliver in the upcoming events.

`participants` says who will be called, and `conditions` forecasts their load and its baselines. `history` gathers what
was measured and credited in the past events. `stage` learns from those, and `payments` prices the nominations.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.errors import InputError
from drspark.stages.common.stage import Reads, Stage, if_methods_do

if TYPE_CHECKING:
    from drspark.methods.calendar.events import Event
    from drspark.settings.measurement import Impacts
    from drspark.settings.outlook.predict import Predict
    from drspark.settings.settlement import Settlement
    from drspark.settings.study import Study
    from drspark.stages.common.catalog import Catalog


@dataclass(frozen=True)
class PredictInputs:
    predict: Predict
    impacts: Impacts
    settlement: Settlement
    seed: int


def events_to_predict(catalog: Catalog) -> list[Event]:
    """List the upcoming events in order. Those that are among the past ones too are over, unless all of them are."""
    if not (upcoming := catalog.upcoming_events()):
        raise InputError("`predict` needs the events to come: add [inputs.upcoming], with a file like that of events.")
    listed, read_until = catalog.events_by_id(), catalog.reading_hours().stop
    for event in upcoming:
        if event.event_id in listed and listed[event.event_id].first_day != event.first_day:
            raise InputError(
                f"inputs.upcoming: the event {event.event_id!r} is on {event.first_day}, but in inputs.events that id "
                f"is of one on {listed[event.event_id].first_day}. Give the upcoming event an id of its own."
            )
    to_come = [event for event in upcoming if event.event_id not in listed or event.hours.stop > read_until]
    return to_come or upcoming


def past_events(catalog: Catalog) -> list[Event]:
    """List the events that ended before the first upcoming one's day, and that somebody took part in."""
    known_until = min(events_to_predict(catalog)[0].day_hours.start, catalog.reading_hours().stop)
    called = catalog.lake.state.contents.participants
    return [event for event in catalog.events() if event.hours.stop <= known_until and event.event_id in called]


def _inputs(study: Study, catalog: Catalog) -> PredictInputs:
    return PredictInputs(study.predict, catalog.impacts_of(study), study.settlement, study.seed)


def _reads(inputs: PredictInputs, catalog: Catalog, _: None) -> Reads:
    first = events_to_predict(catalog)[0]
    if first.day_hours.start <= catalog.reading_hours().start:
        raise InputError(f"inputs.upcoming: the event {first.event_id!r} is before the first reading. Check its date.")
    return Reads(
        hours=range(first.day_hours.stop),
        results=["impacts", "settle"] if past_events(catalog) else [],
        optional_inputs=["upcoming", "weather_forecast", "events", "participation", "other_events", "nominations"],
        as_of=first.day_hours.start,
    )


STAGE = Stage(
    name="predict",
    help="Forecast the kW of the upcoming events, as measured and as settled, with a backtest.",
    doing="forecasting the upcoming events",
    revision=1,
    inputs=_inputs,
    reads=_reads,
    needs_weather=if_methods_do,
)
