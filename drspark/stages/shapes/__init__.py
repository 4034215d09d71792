"""`shapes`: each meter's eligibility and weekly load shape, in each sampling period.

Reads readings, meters, participation, weather and events. Writes load_shapes.
"""

from drspark.methods.calendar.events import Batch
from drspark.stages.common.catalog import Catalog, Stage


def _inputs(catalog: Catalog, batch: Batch) -> list[object]:
    events = [catalog.event(each.event_id) for each in catalog.events if each.event_id in batch.event_ids]
    meters, data = catalog.meters("shapes", batch), catalog.data(batch.sampling_hours)
    return [meters, data, events, catalog.study.eligibility, catalog.study.extra_strata]


STAGE = Stage("shapes", "fitting each meter", revision=2, inputs=_inputs, in_batches=True)
