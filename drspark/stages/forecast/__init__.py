"""`forecast`: ex ante load impacts in 1-in-2 and 1-in-10 weather, from this and earlier years' ex post ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import ALL_TIME, Reads, Stage

if TYPE_CHECKING:
    from drspark.settings.evaluation import Evaluate, Forecast
    from drspark.stages.common.catalog import Catalog


@dataclass(frozen=True)
class ForecastInputs:
    forecast: Forecast
    evaluate: Evaluate


def _reads(inputs: ForecastInputs, catalog: Catalog, _: None) -> Reads:
    return Reads(
        hours=ALL_TIME,
        results=["target", "evaluate"] if inputs.forecast.leave_out_non_performers is True else ["evaluate"],
        optional_inputs=["other_events", "scenario_weather", "enrolment"],
        other_lakes=inputs.forecast.past_lakes,
    )


STAGE = Stage(
    name="forecast",
    help="Forecast ex ante load impacts in 1-in-2 and 1-in-10 weather, and write the Protocol tables.",
    doing="forecasting",
    revision=5,
    inputs=lambda study, catalog: ForecastInputs(study.forecast, study.evaluate),
    reads=_reads,
)
