"""`forecast`: ex ante load impacts, in 1-in-2 and 1-in-10 weather.

Reads what `evaluate` reads, its results here and in earlier years' lakes, scenario_weather and enrolment. Writes
ex_ante_impacts and ex_ante_comparisons.
"""

from drspark.stages.common.catalog import ALL_TIME, Catalog, Stage
from drspark.stages.forecast.scenarios import past_lakes


def _inputs(catalog: Catalog, _: None) -> list[object]:
    earlier_years = [lake.state.made_from for lake in past_lakes(catalog.context)]
    return [
        catalog.results_of("evaluate"),
        catalog.program("forecast", ALL_TIME, "scenario_weather", "enrolment"),
        catalog.study.forecast,
        [(made_from.get("evaluate"), made_from.get("forecast")) for made_from in earlier_years],
    ]


STAGE = Stage("forecast", "forecasting", revision=4, inputs=_inputs, needs=lambda _: ["evaluate"])
