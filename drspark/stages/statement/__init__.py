"""`statement`: what each resource earns in each month of a capacity program.

Reads the hours that `settle` wrote, and nominations; for a firm service level, also the readings. Writes statements and
statement_lines.
"""

from drspark.stages.common.catalog import ALL_TIME, Catalog, Stage


def _inputs(catalog: Catalog, _: None) -> list[object]:
    of_months = catalog.program("statement", ALL_TIME, "nominations"), catalog.state.contents["span"]
    return [catalog.wanted("settle"), of_months, catalog.study.settlement]


STAGE = Stage("statement", "working out each month's payments", revision=1, inputs=_inputs, needs=lambda _: ["settle"])
