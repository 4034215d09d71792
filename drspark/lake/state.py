"""What a lake holds as of one run. The last row of `runs` has it, so adding that row is what makes a run count."""

import json
from dataclasses import asdict, dataclass, field

from drspark.engine.files import Files
from drspark.errors import InputError

FORMAT, FORMAT_FILE = 2, "_drspark.json"


@dataclass
class Contents:
    """What `ingest` knows of the large input tables, so that nothing has to read them to find out."""

    # The seconds at which the readings start and end: without stray stamps, and with them.
    span: list[int] = field(default_factory=list)
    whole_span: list[int] = field(default_factory=list)
    has_strays: bool = False
    hours_by_day: dict[str, int] | None = None  # the stored hours of each UTC day, by its number; None if not counted
    updates: int = 0  # of the tiles; a lake of format 1 has had none
    meter_count: int = 0
    sector: str | None = None  # of the meters that the study gives none, by their size
    is_solar: bool = False  # of the meters of a study that lists none
    has_gas: bool = False
    derives_solar: bool = False
    has_assignments: bool = False
    # Fingerprints: of the meters as listed, of what their readings show, and of each event's participants. Nobody's
    # event has the id "", so that stands for taking part at all.
    meters: str = ""
    findings: str = "0"
    participants: dict[str, str] = field(default_factory=dict)
    # By cut-off hour, how the fingerprint of the findings differs there; and under "made_from", what that rests on.
    earlier_findings: dict[str, int | str] = field(default_factory=dict)


@dataclass
class State:
    versions: dict[str, int] = field(default_factory=dict)  # of each table
    # For each stage, the fingerprint of everything that each part of its results was made from.
    made_from: dict[str, dict[str, str]] = field(default_factory=dict)
    contents: Contents = field(default_factory=Contents)
    # How often each table has begun again at version 0, because its log was beyond repair. Usually never.
    generations: dict[str, int] = field(default_factory=dict)

    def to_json(self) -> str:
        stored = asdict(self)
        if not self.generations:
            del stored["generations"]
        return json.dumps(stored)

    @classmethod
    def from_json(cls, text: str) -> "State":
        stored = json.loads(text)
        return cls(**stored | {"contents": Contents(**stored["contents"])})


def check_format(files: Files, lake_path: str) -> None:
    if (content := files.read(FORMAT_FILE)) is None:
        return
    try:
        is_newer = (found := json.loads(content)["format"]) > FORMAT
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{lake_path}/{FORMAT_FILE}: this file should hold the lake's format, but is damaged. "
            "Unless a newer drspark has written this lake, delete the file: the next run writes it again."
        ) from None
    if is_newer:
        raise InputError(
            f"{lake_path}: this lake has format {found}, and this drspark reads up to format {FORMAT}. "
            "Upgrade drspark. The lake has not been changed."
        )


def mark_format(files: Files) -> None:
    """Keep earlier releases from writing to the lake, since they would leave its tiles behind its readings."""
    content = json.dumps({"format": FORMAT}).encode()
    if files.read(FORMAT_FILE) != content:
        files.write(FORMAT_FILE, content)
