"""What is new among the inputs since the lake last read them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.formats.files import Piece
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.readings.month_rows import Extent
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest
from drspark.stages.ingest.delta_input.position import Advance, Position, follow
from drspark.stages.ingest.moves import moved_paths
from drspark.stages.ingest.reader import find_sources, lists_meters
from drspark.stages.ingest.sources import Source, file_fingerprints, frame_fingerprint, is_still_there

READINGS = "readings"
# In place of an input's name: a file whose name another has taken, but whose readings are still in the lake.
REPLACED_READINGS = "replaced readings"
# Beside the inputs' fingerprints: how readings are read, and where from.
HOW, WHERE = "readings settings", "readings path"
VALIDATION = "validation"
# Raise it whenever the same inputs would give other tables. Lakes then read their inputs again.
REVISION = "3"
# Those that the other inputs and the readings were read by. The second lags while files of readings are gone.
READ_BY, READINGS_READ_BY = "revision", "readings revision"
_CHECKS_OF_INGEST = ("stray_stamp", "weather_placeholder", "weather_jump", "weather_stuck")
# These can be made again only from all the readings.
OF_READINGS = (
    tables.READINGS,
    tables.DELIVERIES,
    tables.INPUT_FILES,
    tables.TILES,
    tables.METER_SUMMARIES,
    tables.INGEST_COUNTS,
    tables.CENSUS,
)
OF_FORMAT_1 = (tables.REGISTER_READS, tables.UNKNOWN_METERS)


@dataclass(frozen=True)
class File:
    input: str
    path: str
    bytes: int
    modified: int
    fingerprint: str
    delivery: int
    extent: Extent | None = None
    is_gone: bool = False  # from the input, when that was last listed

    @property
    def counted_as(self) -> str:
        """Its name in the counts of rows."""
        return f"{self.path} (delivery {self.delivery})" if self.input == REPLACED_READINGS else self.path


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
    dropped: list[File] = field(default_factory=list)  # whose readings leave the lake, since all are read again
    lost: list[File] = field(default_factory=list)  # gone, and given up where their readings were damaged
    renamed: dict[str, str] = field(default_factory=dict)  # by their earlier paths
    from_scratch: bool = False
    is_rereading: bool = False  # from scratch, but results stay current wherever the hours come out the same
    may_keep: bool = True  # whether what the lake holds of a file can stay, once that file is gone
    advance: Advance | None = None  # of a Delta table, where its log tells what has changed

    @property
    def delivery(self) -> int:
        return max((file.delivery for file in self.files if file.input in (READINGS, REPLACED_READINGS)), default=1)

    @property
    def to_read(self) -> list[File]:
        if not self.from_scratch:
            return self.new
        return [file for file in self.files if file.input == READINGS and not file.is_gone]

    def start_over(self) -> None:
        self.from_scratch, self.advance = True, None
        self.changed.add(READINGS)

    def drop_what_is_gone(self) -> None:
        self.files = [file for file in self.files if not file.is_gone]
        self.dropped, self.gone, self.may_keep = self.dropped + self.gone, [], False

    def forget(self, lost: Collection[File]) -> None:
        """Take files whose readings are lost off the lake's list, so that they are read if they ever come."""
        self.lost, contents = list(lost), {file.fingerprint for file in lost}
        self.files = [file for file in self.files if file.fingerprint not in contents]
        self.gone = [file for file in self.gone if file.fingerprint not in contents]

    def note_extents(self, extents: Mapping[str, Extent]) -> None:
        """Record what the files that have been read hold, and settle what becomes of those that have changed.

        One that was gone, or that has wholly other days, is another file of that name, so the earlier readings stay.
        Any other keeps its place among the deliveries, so that later corrections still lie over it.
        """
        read, earlier = set(self.to_read), {file.path: file for file in self.withdrawn}
        files, self.withdrawn = [], []
        for file in self.files:
            is_read = file in read
            before = earlier.get(file.path) if file.input == READINGS else None
            now = replace(file, extent=extents.get(file.path)) if is_read else file
            if before and self.may_keep and before.extent and (before.is_gone or _has_other_days(before, now)):
                files.append(self._keep_replaced(before))
            elif before:
                self.withdrawn.append(before)
                now = replace(now, delivery=before.delivery) if is_read and before.extent else now
            files.append(now)
        self.files = files

    def overruled(self) -> tuple[File, File] | None:
        """Find a file that has changed, and a later one that may have some of the same readings."""
        changed = {file.path for file in self.withdrawn}
        with_rows = sorted((file for file in self.files if file.extent), key=lambda file: -file.delivery)
        for file in (file for file in with_rows if file.path in changed and file.input == READINGS):
            for later in with_rows:
                if later.delivery <= file.delivery:
                    break
                if file.extent and later.extent and file.extent.meets(later.extent):
                    return file, later
        return None

    def _keep_replaced(self, file: File) -> File:
        replaced = replace(file, input=REPLACED_READINGS, is_gone=True)
        self.gone.append(replaced)
        self.renamed = {old: replaced.counted_as if new == file.path else new for old, new in self.renamed.items()}
        self.renamed.setdefault(file.path, replaced.counted_as)
        return replaced


def _has_other_days(earlier: File, later: File) -> bool:
    """Two exports that follow each other may share the hour in which they were cut."""
    if not (earlier.extent and later.extent):  # as an export has none after an outage
        return True
    first, second = sorted((earlier.extent, later.extent), key=lambda extent: extent.start)
    return first.start < second.start and first.end < second.end and first.end - second.start <= HOUR_SECONDS


def input_changes(context: Context, tally: Tally, damaged: Collection[tables.Table] = ()) -> InputChanges:
    """Compare the inputs with what the lake has read. `damaged` are tables that it had, and has given up."""
    lake, study = context.lake, context.study
    before = lake.state.made_from.get("ingest", {})
    known = stored_files(context) if lake.has(tables.INPUT_FILES) else []
    sources = find_sources(context, tally, has_readings=bool(before) and not context.force)
    tally.raise_faults()
    found = InputChanges(sources, {}, set())
    known_readings = [file for file in known if file.input in (READINGS, REPLACED_READINGS)]
    if moved := moved_paths(
        context, {file.path: (file.bytes, file.modified) for file in known_readings}, sources[READINGS]
    ):
        found.renamed = {file.counted_as: replace(file, path=moved[file.path]).counted_as for file in known_readings}
        known_readings = [replace(file, path=moved[file.path]) for file in known_readings]
    for name, source in sources.items():
        of_input = known_readings if name == READINGS else [file for file in known if file.input == name]
        settings = getattr(study.inputs, name)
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
            held = listed if context.force else [file for file in found.files if file.input == READINGS]
            content = sorted({file.fingerprint for file in held})
        found.fingerprints[name] = digest(how, content)
        if name == READINGS:
            found.fingerprints |= {HOW: digest(how, source.frame is None), WHERE: digest(settings.path)}
    names = (set(found.fingerprints) | set(before)) & set(type(study.inputs).model_fields)
    found.changed |= {name for name in names if context.force or found.fingerprints.get(name) != before.get(name)}
    found.fingerprints[VALIDATION] = digest([name for name in _CHECKS_OF_INGEST if study.validation.checks(name)])
    if found.fingerprints[VALIDATION] != before.get(VALIDATION):
        found.changed.add("weather")
    of_ingest = [table for table in tables.EVERY_TABLE.values() if table.stage == "ingest" and table not in OF_FORMAT_1]
    if lost := [table for table in of_ingest if not lake.has(table)]:
        found.changed |= names - {READINGS}
        # The first release had no census, and needs none.
        to_make = {table for table in lost if table is not tables.CENSUS or table in damaged}
        found.from_scratch |= not to_make.isdisjoint(OF_READINGS)

    is_frame = sources[READINGS].frame is not None
    is_new_table = is_frame and READINGS in found.changed
    if is_new_table and READINGS not in context.frames and before.get(WHERE) == found.fingerprints[WHERE]:
        found.gone = known_readings  # a file has outgrown being read whole
    reads_otherwise = context.force or before.get(HOW) != found.fingerprints[HOW]
    if reads_otherwise or (is_frame and found.gone):
        if found.gone and not context.force:
            raise InputError(
                f"{found.gone[0].path}: all readings must be read again, but {len(found.gone):,} files such as this "
                "are no longer there. Put them back, or use --force to go on without their readings."
            )
        found.drop_what_is_gone()
    if found.from_scratch or reads_otherwise or (is_new_table and not found.advance):
        is_followed = not is_new_table or bool(sources[READINGS].table or study.inputs.readings.table)
        can_compare = lake.has(tables.READINGS) and lake.has(tables.DELIVERIES)
        found.is_rereading = is_followed and can_compare and not reads_otherwise
        found.start_over()
    _follow_revision(found, before, tally)
    return found


def _follow_revision(found: InputChanges, before: dict[str, str], tally: Tally) -> None:
    found.fingerprints |= {READ_BY: REVISION, READINGS_READ_BY: REVISION}
    if is_revised := before.get(READ_BY) != REVISION:
        found.changed |= set(found.sources) - {READINGS}
    if (found.from_scratch and not found.gone) or before.get(READINGS_READ_BY) == REVISION:
        return
    if not found.gone:
        found.start_over()
        found.is_rereading = True
        return
    found.fingerprints[READINGS_READ_BY] = before.get(READINGS_READ_BY, "")
    remark = (
        f"this release reads some files differently, but {Piece(found.gone[0].path).name} is gone, so its "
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
    by_content = {file.fingerprint: file for file in sorted(known, key=lambda file: not file.is_gone)}
    delivery = 1 + max((each.delivery for each in known), default=0)
    seen = {(each.path, each.fingerprint) for each in known if each.input == READINGS}
    stored_as = {new: old for old, new in found.renamed.items()}
    content_at = {file.path: file.fingerprint for file in listed}
    for file in listed:
        if first := by_content.get(file.fingerprint):
            found.files.append(replace(file, delivery=first.delivery, extent=first.extent))
            if (
                (file.path, file.fingerprint) not in seen
                and content_at.get(first.path) == file.fingerprint
                and first.input == READINGS
            ):
                found.repeated.append(file)
            elif (file.path, file.fingerprint) not in seen:
                found.renamed[stored_as.get(first.counted_as, first.counted_as)] = file.path
            # Under another name, a file that gives no id is another meter's.
            was_its_id = first.extent and first.extent.first_meter_id == (old_id := Piece(first.path).as_id)
            is_renamed = was_its_id and (file.path, file.fingerprint) not in seen and Piece(file.path).as_id != old_id
            found.from_scratch |= bool(is_renamed)
        else:
            found.new.append(replace(file, delivery=delivery))
    found.files += found.new
    _sort_absent(context, found, known, listed, has_moved)


def _sort_absent(context: Context, found: InputChanges, known: list[File], listed: list[File], has_moved: bool) -> None:
    """Settle what has become of the known files that are no longer where they were, or no longer what they were."""
    paths, contents = {file.path for file in listed}, {file.fingerprint for file in listed}
    seen, now = (
        {(file.path, file.fingerprint) for file in files if file.input == READINGS} for files in (known, listed)
    )
    under_new_names = {fingerprint for _, fingerprint in now - seen}
    changed, absent = [], []
    for file in known:
        if (file.path, file.fingerprint) in now or file.fingerprint in under_new_names:
            continue
        if file.input == READINGS and file.path in paths:
            changed.append(file)
        elif (
            has_moved
            and file.input == READINGS
            and file.fingerprint not in contents
            and is_still_there(context, file.path)
        ):
            found.from_scratch = True  # the study no longer names it
            found.dropped.append(file)
        else:
            absent.append(replace(file, is_gone=True))
    # A copy that has been archived stays on the list, so that its readings outlast a change to the other.
    held = contents | {file.fingerprint for file in absent}
    found.files += absent
    found.gone += [file for file in absent if file.fingerprint not in contents]
    found.withdrawn += [file for file in changed if file.fingerprint not in held]


def stored_files(context: Context) -> list[File]:
    files = []
    for row in context.lake.collect(tables.INPUT_FILES).to_pylist():
        row["is_gone"] = bool(row["is_gone"])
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
