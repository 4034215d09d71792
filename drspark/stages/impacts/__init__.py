"""`impacts`: the savings of each event, hour and stratum, with intervals.

Reads readings, meters, participation, weather, events, load_shapes, matches and match_groups. Writes meter_impacts and
comparison_meters (`meters`), and from their sums hourly_impacts, hourly_totals, event_impacts, the three tables of
summaries, exclusions and savings_distribution (`stage`). `cautions` says what may mislead in each figure.
"""

from drspark.methods.calendar.events import Batch
from drspark.stages.common.catalog import Catalog, Stage


def _inputs(catalog: Catalog, batch: Batch) -> list[object]:
    windows = catalog.context.windows(catalog.events)
    baseline_periods = [windows[event_id][1] for event_id in batch.event_ids]
    hours = range(baseline_periods[0].start, max(period.stop for period in baseline_periods))
    return [
        catalog.results_of("match", batch),
        catalog.data(hours),
        catalog.study.impacts,
        catalog.study.holidays,
        min(hours.stop, catalog.context.data_hours().stop),
    ]


STAGE = Stage("impacts", "measuring the events", revision=3, inputs=_inputs, in_batches=True, needs=lambda _: ["match"])
