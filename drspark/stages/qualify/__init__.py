"""`qualify`: whether each site's load is regular enough for each settlement rule, and which rule suits it best.

Reads readings, meters, participation, weather, events and other_events. Writes qualifications.
"""

from drspark.stages.common.catalog import ALL_TIME, Catalog, Stage
from drspark.stages.common.fingerprints import rules_as_text


def _inputs(catalog: Catalog, _: None) -> list[object]:
    study = catalog.study
    settings = study.settlement, rules_as_text(study.settlement.parts()), study.qualification
    return [catalog.program("qualify", ALL_TIME), settings]


STAGE = Stage("qualify", "testing each site", revision=1, inputs=_inputs)
