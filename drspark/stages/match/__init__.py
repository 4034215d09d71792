"""`match`: a comparison group for each stratum and sampling period, and how well it matches.

Reads load_shapes. Writes matches and match_groups (`stage`), and match_shapes and match_tests (`quality`). A pool too
large for one task is searched in `shards`. Stratified and clustered groups are drawn `by_cells`.
"""

from drspark.methods.calendar.events import Batch
from drspark.stages.common.catalog import Catalog, Stage


def _inputs(catalog: Catalog, batch: Batch) -> list[object]:
    return [catalog.results_of("shapes", batch), catalog.study.matching, catalog.study.seed]


STAGE = Stage(
    "match", "choosing comparison groups", revision=4, inputs=_inputs, in_batches=True, needs=lambda _: ["shapes"]
)
