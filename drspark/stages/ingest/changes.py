"""What is new among the inputs since the lake last read them."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.formats.files import Piece
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.readings.month_rows import Extent
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest
from drspark.stages.ingest.delta_input.position import Advance, Position, follow
from drspark.stages.ingest.reader import find_sources, lists_meters
from drspark.stages.ingest.sources import Source, file_fingerprints, frame_fingerprint, is_still_there

READINGS = "readings"
# In place of an input's name: a file that has since been overwritten, but whose readings are still in the lake.
REPLACED_READINGS = "replaced readings"
# Beside the inputs' fingerprints: how readings are read, and where from.
HOW, WHERE = "readings settings", "readings path"
VALIDATION = "validation"
# Raise it whenever the same inputs would give other tables. Lakes then read their inputs again.
REVISION = "2"
# Those that the other inputs and the readings were read by. The second lags while files of readings are gone.
READ_BY, READINGS_READ_BY = "revision", "readings revision"
_CHECKS_OF_INGEST = ("stray_stamp", "weather_placeholder", "weather_jump", "weather_stuck")
_OF_READINGS = (
    tables.READINGS,
    tables.DELIVERIES,
    tables.INPUT_FILES,
    tables.UNKNOWN_METERS,
    tables.GAS_METERS,
    tables.INGEST_COUNTS,
    tables.CENSUS,
)


@dataclass(frozen=True)
class File:
    input: str
    path: str
    bytes: int
    modified: int
    fingerprint: str
    delivery: int
    extent: Extent | None = None


@dataclass
class InputChanges:
    sources: dict[str, Source]
    fingerprints: dict[str, str]
    changed: set[str]  # inputs
    files: list[File] = field(default_factory=list)  # the lake's, once this has been ingested
    # The rest are about readings.
    new: list[File] = field(default_factory=list)
    repeated: list[File] = field(default_factory=list)
    gone: list[File] = field(default_factory=list)  # from the input, but not from the lake
    withdrawn: list[File] = field(default_factory=list)  # what changed files held before
    replayed: list[File] = field(default_factory=list)  # read before, and again now for readings that were damaged
    lost: list[File] = field(default_factory=list)  # needed for that too, but given up
    dropped: list[File] = field(default_factory=list)  # whose readings leave the lake, since all are read again
    from_scratch: bool = False
    is_rereading: bool = False  # from scratch, but results stay current wherever the hours come out the same
    advance: Advance | None = None  # of a Delta table, where its log tells what has changed

    @property
    def delivery(self) -> int:
        return max((each.delivery for each in self.files if each.input == READINGS), default=1)

    def start_over(self) -> None:
        # A changed file keeps its place, so that later corrections still lie over it.
        places, gone = {each.path: each.delivery for each in self.withdrawn}, set(self.gone)
        kept = (each for each in self.files if each not in gone and each.input != REPLACED_READINGS)
        self.files = [replace(each, delivery=places.get(each.path, each.delivery)) for each in kept]
        self.dropped += [each for each in self.gone if each not in self.dropped]
        self.from_scratch, self.withdrawn, self.advance = True, [], None
        self.changed.add(READINGS)

    def layers(self) -> list[list[File]]:
        """The files to read, in turns. From scratch, a delivery comes a turn after any that it may correct."""
        if not self.from_scratch:
            return [self.new]
        deliveries: dict[int, list[File]] = {}
        for file in (each for each in self.files if each.input == READINGS):
            deliveries.setdefault(file.delivery, []).append(file)
        turns: list[list[File]] = [[]]
        for _, files in sorted(deliveries.items()):
            if any(_may_meet(earlier, file) for earlier in turns[-1] for file in files):
                turns.append([])
            turns[-1] += files
        return turns


def input_changes(context: Context, tally: Tally, damaged: Collection[tables.Table] = ()) -> InputChanges:
    """Compare the inputs with what the lake has read. `damaged` are tables that it had, and has given up."""
    lake, study = context.lake, context.study
    before = lake.state.made_from.get("ingest", {})
    known = stored_files(context) if lake.has(tables.INPUT_FILES) else []
    sources = find_sources(context, tally, has_readings=bool(before) and not context.force)
    tally.raise_faults()
    found = InputChanges(sources, {}, set(), [each for each in known if each.input == REPLACED_READINGS])
    for name, source in sources.items():
        of_input, settings = [each for each in known if each.input == name], getattr(study.inputs, name)
        how = digest(study.timezone, settings.how_read)
        if name == READINGS and settings.cumulative:
            how = digest(how, study.validation.checks("register_total"))
        if name == READINGS and not lists_meters(context):
            how = digest(how, "lists its own meters")
        listed = _listed(context, source, of_input)
        if source.table:
            position, advance = follow(source, Position.stored(before, name))
            found.fingerprints |= position.as_fingerprints(name)
            found.advance = advance if name == READINGS else found.advance
            content: object = position.content
        elif source.frame is not None:
            content = frame_fingerprint(source)
        elif name != READINGS:
            # Some formats take an id from the file's name.
            content = [(Piece(each.path).name, each.fingerprint) for each in listed]
            found.files += listed
        else:
            _sort_readings(context, found, of_input, listed, has_moved=before.get(WHERE) != digest(settings.path))
            content = sorted(
                {each.fingerprint for each in (listed if context.force else found.files) if each.input == READINGS}
            )
        found.fingerprints[name] = digest(how, content)
        if name == READINGS:
            found.fingerprints |= {HOW: digest(how, source.frame is None), WHERE: digest(settings.path)}
    names = (set(found.fingerprints) | set(before)) & set(type(study.inputs).model_fields)
    found.changed |= {name for name in names if context.force or found.fingerprints.get(name) != before.get(name)}
    found.fingerprints[VALIDATION] = digest([name for name in _CHECKS_OF_INGEST if study.validation.checks(name)])
    if found.fingerprints[VALIDATION] != before.get(VALIDATION):
        found.changed.add("weather")
    if lost := [each for each in tables.EVERY_TABLE.values() if each.stage == "ingest" and not lake.has(each)]:
        found.changed |= names - {READINGS}
        # The first release had no census, and needs none.
        to_make = [each for each in lost if each is not tables.CENSUS or each in damaged]
        found.from_scratch |= any(needs_all_readings(context, each) for each in to_make)

    is_new_table = sources[READINGS].frame is not None and READINGS in found.changed
    if is_new_table and READINGS not in context.frames and before.get(WHERE) == found.fingerprints[WHERE]:
        found.gone = [each for each in known if each.input == READINGS]  # a file has outgrown being read whole
    is_afresh = found.from_scratch or context.force or before.get(HOW) != found.fingerprints[HOW]
    if is_afresh or (is_new_table and not found.advance):
        found.is_rereading = not is_afresh and bool(sources[READINGS].table or study.inputs.readings.table)
        if found.gone and not (context.force or (damaged and context.accepts_loss)):
            raise InputError(
                f"{found.gone[0].path}: all readings must be read again, but {len(found.gone):,} files such as this "
                "are no longer there. Put them back, or use --force to go on without their readings."
            )
        found.start_over()
    _follow_revision(found, before, tally)
    return found


def needs_all_readings(context: Context, table: tables.Table) -> bool:
    """Whether the table can be made again only by reading the readings again."""
    if table is tables.REGISTER_READS:
        return context.study.inputs.readings.cumulative
    return table in _OF_READINGS


def _follow_revision(found: InputChanges, before: dict[str, str], tally: Tally) -> None:
    found.fingerprints |= {READ_BY: REVISION, READINGS_READ_BY: REVISION}
    if is_revised := before.get(READ_BY) != REVISION:
        found.changed |= set(found.sources) - {READINGS}
    if found.from_scratch or before.get(READINGS_READ_BY) == REVISION:
        return
    if not found.gone:
        found.start_over()
        found.is_rereading = True
        return
    found.fingerprints[READINGS_READ_BY] = before.get(READINGS_READ_BY, "")
    remark = (
        f"this release reads some files differently, but {Piece(found.gone[0].path).name} is gone, so all stored "
        "readings stay as they were read; put the files back to have them read again"
    )
    tally.add(READINGS, Outcome.NOTED, len(found.gone) * is_revised, "not_read_again", remark)


def _listed(context: Context, source: Source, known: list[File]) -> list[File]:
    """A file is taken to be unchanged if its size and time are."""
    same = {(each.path, each.bytes, each.modified): each.fingerprint for each in known if not context.force}
    keys = [(path, size, source.modified[path]) for path, size in source.files.items()]
    fresh = file_fingerprints(context, source.only(key[0] for key in keys if key not in same))
    return [File(source.layout.name, *key, same.get(key) or fresh[key[0]], 1) for key in keys]


def _sort_readings(
    context: Context, found: InputChanges, known: list[File], listed: list[File], has_moved: bool
) -> None:
    by_content, contents = {each.fingerprint: each for each in known}, {each.fingerprint for each in listed}
    delivery, paths = 1 + max((each.delivery for each in known), default=0), {each.path for each in listed}
    seen = {(each.path, each.fingerprint) for each in known}
    for file in listed:
        if first := by_content.get(file.fingerprint):
            found.files.append(replace(file, delivery=first.delivery, extent=first.extent))
            if (file.path, file.fingerprint) not in seen and first.path in paths:
                found.repeated.append(file)
            # Under another name, a file that gives no id is another meter's.
            was_its_id = first.extent and first.extent.first_meter_id == (old_id := Piece(first.path).as_id)
            is_renamed = was_its_id and (file.path, file.fingerprint) not in seen and Piece(file.path).as_id != old_id
            found.from_scratch |= bool(is_renamed)
        else:
            found.new.append(replace(file, delivery=delivery))
    found.files += found.new
    for file in (each for each in by_content.values() if each.fingerprint not in contents):
        if file.path in paths:
            found.withdrawn.append(file)
        elif has_moved and is_still_there(context, file.path):
            found.from_scratch = True  # the study no longer names it
            found.dropped.append(file)
        else:
            found.gone.append(file)
    found.files += found.gone


def _may_meet(a: File, b: File) -> bool:
    return not (a.extent and b.extent) or a.extent.meets(b.extent)


def stored_files(context: Context) -> list[File]:
    files = []
    for row in context.lake.collect(tables.INPUT_FILES).to_pylist():
        start, end, first, last = (row.pop(name) for name in ("start", "end", "first_meter_id", "last_meter_id"))
        files.append(File(**row, extent=start and Extent(int(start.timestamp()), int(end.timestamp()), first, last)))
    return files


def as_rows(files: list[File]) -> pa.Table:
    def row(file: File) -> dict[str, object]:
        bounds = vars(file.extent) if file.extent else {}
        return (
            vars(file)
            | bounds
            | {name: datetime.fromtimestamp(bounds[name], UTC) for name in ("start", "end") if bounds}
        )

    return pa.Table.from_pylist(list(map(row, files)), tables.INPUT_FILES.schema)
