"""What validation found."""

from drspark.lake.tables.table import COUNT, DAY, FLAG, INSTANT, TEXT, Table, columns

_STRETCH = {"start": INSTANT, "end": INSTANT, "reason": TEXT}
_OF_METER = {"meter_id": TEXT, **_STRETCH, "left_out": FLAG, "evidence": TEXT}
_ORDER = ("meter_id", "start", "reason", "left_out")

DAMAGED_READINGS = Table("damaged_readings", "run", columns(**_OF_METER), _ORDER, is_large=True)
DAMAGED_WEATHER = Table(
    "damaged_weather", "ingest", columns(station_id=TEXT, **_STRETCH, evidence=TEXT), ("station_id", "start")
)
# For summaries: what each check found, with its longest stretch as an example.
DAMAGE_COUNTS = Table(
    "work_damage_counts",
    "run",
    columns(reason=TEXT, left_out=FLAG, meters=COUNT, hours=COUNT, meter_id=TEXT, start=INSTANT, evidence=TEXT),
    ("reason", "left_out"),
)
# The meters whose derived solar status or flags were different by the readings before the hour `until`.
EARLIER_FINDINGS = Table(
    "work_earlier_findings",
    "run",
    columns(until=COUNT, meter_id=TEXT, solar=FLAG, set_apart=TEXT),
    ("until", "meter_id"),
    is_large=True,
)
# What a stage found in the periods that it reads. One that works in batches names the batch by its `sampling_start`.
DAMAGE_FOUND = columns(**_OF_METER, sampling_start=DAY)


def damage_found_by(stage: str) -> Table:
    """Declare the table of a stage that checks readings. `damaged_readings` joins those of all stages up."""
    return Table(f"work_damage_{stage}", stage, DAMAGE_FOUND, _ORDER, is_large=True)
