"""What validation found."""

from drspark.lake.tables.table import DAY, FLAG, INSTANT, TEXT, Table, columns

_STRETCH = {"start": INSTANT, "end": INSTANT, "reason": TEXT}
_OF_METER = {"meter_id": TEXT, **_STRETCH, "left_out": FLAG, "evidence": TEXT}
_ORDER = ("meter_id", "start", "reason", "left_out")

DAMAGED_READINGS = Table("damaged_readings", "run", columns(**_OF_METER), _ORDER, is_large=True)
DAMAGED_WEATHER = Table(
    "damaged_weather", "ingest", columns(station_id=TEXT, **_STRETCH, evidence=TEXT), ("station_id", "start")
)
# What each stage found in the periods that it reads. `damaged_readings` joins them up. A stage that works in batches
# of events names the batch by its `sampling_start`.
DAMAGE_FOUND_BY = {
    stage: Table(f"work_damage_{stage}", stage, columns(**_OF_METER, sampling_start=DAY), _ORDER, is_large=True)
    for stage in ("ingest", "shapes", "impacts", "settle", "evaluate", "assess")
}
