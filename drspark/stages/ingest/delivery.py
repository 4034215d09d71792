"""One run's change to the readings: finding its tiles, whatever their source, judging it, and storing it."""

import logging
from contextlib import nullcontext
from dataclasses import replace

from pyspark.sql import DataFrame

from drspark.errors import InputError
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.verdicts import judge_delivery, judge_registers, judge_rows
from drspark.lake import tables
from drspark.methods.cleaning.corrections import layer_of
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest
from drspark.stages.ingest.adoption import kept_tiles, meter_ids_in, tiles_without
from drspark.stages.ingest.changes import READINGS, InputChanges
from drspark.stages.ingest.counts import standing_counts
from drspark.stages.ingest.customers.census import only_of
from drspark.stages.ingest.delta_input.update import changed_tiles
from drspark.stages.ingest.reader import InputReader
from drspark.stages.ingest.readings.arrivals import extents_of
from drspark.stages.ingest.readings.bucket import EDGE, REMOVED, SIGNS, SUB_HOURLY, UNMATCHED, UpdatePlan
from drspark.stages.ingest.readings.findings import take_changed_hours, take_day_counts
from drspark.stages.ingest.readings.update import Arrived, Update, first_plan
from drspark.stages.ingest.store import note_delivery
from drspark.stages.ingest.stored_days.rereading import keeping_deliveries
from drspark.stages.ingest.stored_days.span import note_day_counts


class Delivery:
    """It has a tally of its own until it is stored, since it may have to begin again."""

    def __init__(self, context: Context, found: InputChanges, reader: InputReader) -> None:
        self.context, self.lake, self.found, self.reader = context, context.lake, found, reader
        self.tally = Tally()
        self.arrived: Arrived | None = None
        self.is_read = True

    def read(self) -> None:
        """Find the tiles that come. Those that go are the `withdrawn` files'."""
        found, reader, source = self.found, self.reader, self.found.sources[READINGS]
        meters = reader.meter_count or len(reader.census.rows if reader.census else ())
        if found.advance:
            self.arrived = changed_tiles(self.context, source, found.advance, meters, self.tally)
            if self.arrived is None:
                self._read_all_again()
            return
        origins = {file.path: file.fingerprint for file in found.to_read}
        if origins or found.from_scratch:
            self.arrived = reader.read_tiles(source.only(origins), origins, meters)
        # A first load goes straight to its buckets. Any other must first show which files it replaces.
        self.is_read = (
            not found.from_scratch or bool(found.withdrawn or found.gone or found.lost) or self._has_readings_to_keep()
        )
        if not self.is_read:
            return
        self.arrived = self.arrived and self.arrived.kept(self.lake, self.tally)
        self.tally.raise_faults()
        found.note_extents(extents_of(self.tally))
        if overruled := found.overruled():
            remark = (
                f"{overruled[0].path} has changed, but wherever a later delivery such as {overruled[1].path} has a "
                "reading too, that one counts. To correct it, send a new file."
            )
            self.tally.add(READINGS, Outcome.SUSPECTED, 1, "changed_file", remark)
        if found.from_scratch and self.arrived and self._has_readings_to_keep():
            tiles = kept_tiles(self.context, found, self.arrived, self.tally)
            self.arrived = replace(self.arrived, tiles=self.arrived.tiles.unionByName(tiles))

    def _has_readings_to_keep(self) -> bool:
        found, lake = self.found, self.lake
        if not found.may_keep or found.sources[READINGS].frame is not None or not lake.has(tables.INPUT_FILES):
            return False
        if lake.has(tables.TILES):
            return True
        if self.context.study.inputs.readings.cumulative:
            return bool(found.gone) and lake.has(tables.REGISTER_READS) and not lake.state.contents.updates
        return bool(found.gone or found.lost) and lake.has(tables.READINGS)

    def _read_all_again(self) -> None:
        self.found.start_over()
        self.found.is_rereading, self.tally = True, Tally()
        self.read()

    def bring_census_in_line(self) -> None:
        """Where the readings make the list of meters, take off it those that only withdrawn files had."""
        found, reader = self.found, self.reader
        if reader.census and (found.withdrawn or (found.from_scratch and (found.gone or found.lost))):
            tiles = [self.arrived.tiles] if self.arrived else []
            if not found.from_scratch:
                tiles.append(tiles_without(self.context, {file.fingerprint for file in found.withdrawn}))
            reader.census = only_of(reader.census, meter_ids_in(tiles))

    def store(self) -> DataFrame:
        """Bring the readings in line with the tiles and the list of meters. Returns each meter's row of SIGNS."""
        context, found, reader = self.context, self.found, self.reader
        update = reader.work_out(self._plan(), self.arrived, self.tally, stores=True)
        if not self.is_read:
            found.note_extents(extents_of(self.tally))
        try:
            is_sound = self._judge()
        except InputError:
            update.discard()
            raise
        if not is_sound:
            update.discard()
            self._read_all_again()
            return self.store()
        with keeping_deliveries(context, self._number()) if found.is_rereading else nullcontext():
            self._commit(update)
        reader.tally.absorb([self.tally.to_json()])
        return update.frame(SIGNS)

    def _plan(self) -> UpdatePlan:
        found = self.found
        # A table's rows are all of one layer, so that a second row for one interval conflicts with the first.
        layer = layer_of(found.delivery)
        layers = {file.fingerprint: layer_of(file.delivery) for file in found.files if file.input == READINGS}
        return replace(
            first_plan(self.context),
            number=self.lake.state.contents.updates + 1,
            layer=layer,
            layers={origin: own for origin, own in layers.items() if own != layer},
            withdrawn=frozenset() if found.from_scratch else frozenset(file.fingerprint for file in found.withdrawn),
            is_first=found.from_scratch,
        )

    def _judge(self) -> bool:
        """Stop at readings that look misread. Returns False if a table's changes do not fit what the lake holds."""
        study, found, tally = self.context.study, self.found, self.tally
        label, judged = found.sources[READINGS].label, self.tally
        if found.from_scratch and not (found.gone or found.lost):
            replace(self.reader, tally=tally).judge_all_readings()
        elif found.advance:
            judged = Tally()
            for row in standing_counts(self.context, found):
                judged.add(row["input"], row["outcome"], row["rows"], row["reason"], row["example"], row["file"])
            judged.absorb([tally.to_json()])
            if tally.observed(READINGS, UNMATCHED) or any(count < 0 for count, _ in judged.counts.values()):
                return False
            self._judge_registers(judged)
            judge_rows(READINGS, label, judged, study.quality.max_rejected_share)
        elif self.arrived:
            self._judge_registers(tally)
            judge_delivery(label, tally, study.quality.max_rejected_share)
        judged.raise_faults()
        if not tally.observed(READINGS, EDGE):
            raise InputError(f"{label}: no reading is left.")
        return True

    def _judge_registers(self, tally: Tally) -> None:
        study = self.context.study
        if study.validation.checks("register_total"):
            # A later delivery may be one odd meter's own file.
            judge_registers(self.found.sources[READINGS].label, tally, study.inputs.readings, self.reader.meter_count)

    def _commit(self, update: Update) -> None:
        context, found, tally, clock = self.context, self.found, self.tally, self.context.clock
        spans = [(clock.start_of(hours.start), clock.start_of(hours.stop)) for hours in take_changed_hours(tally)]
        update.commit(has_changed_hours=bool(spans))
        if spans:
            is_sub_hourly = bool(tally.observed(READINGS, SUB_HOURLY))
            note_delivery(context, spans, self._number(), self._fingerprint(), is_sub_hourly, found.from_scratch)
        edges = list(map(int, tally.observed(READINGS, EDGE)))
        self.lake.state.contents.whole_span = [clock.start_of(min(edges)), clock.start_of(max(edges))]
        fewer_hours = note_day_counts(context, take_day_counts(tally), are_all=found.from_scratch)
        if found.from_scratch:
            tally.add(READINGS, Outcome.NOTED, fewer_hours, REMOVED, "when all readings were read again")
        removed, example = tally.found(READINGS, Outcome.NOTED, REMOVED)
        if removed:
            logging.getLogger(__name__).warning(
                f"This run removes {removed:,} hours of readings that the inputs no longer give ({example})."
            )

    def _number(self) -> int:
        """Number the change for `deliveries`. A table has no files to take the number from."""
        found, lake = self.found, self.lake
        if not lake.has(tables.DELIVERIES) or (found.from_scratch and not found.is_rereading):
            return found.delivery
        return max([found.delivery - 1, *lake.collect(tables.DELIVERIES)["delivery"].to_pylist()]) + 1

    def _fingerprint(self) -> str:
        """A later delivery's is never an earlier one's, even if it brings back the same files."""
        is_first = self.found.from_scratch and not (self.found.gone or self.found.lost or self.found.delivery > 1)
        earlier = None if is_first else self.lake.state.versions.get(tables.DELIVERIES.name)
        names = sorted(self.tally.observed(READINGS, "named_by_file"))
        return digest(self.found.fingerprints[READINGS], earlier, *names)
