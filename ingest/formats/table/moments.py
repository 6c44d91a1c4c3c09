"""When each row happened, from the one or two columns that say so."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, bitmap, to_arrow
from ingest.common.scope import DAY_NS, format_time
from ingest.common.tables import UTC_NS
from ingest.common.zones import to_wall
from ingest.formats.base import DecodedSource
from ingest.formats.options import ReadOptions
from ingest.formats.table.cells import text
from ingest.formats.table.doubts import Question
from ingest.formats.table.sheet import LINE, Sheet
from ingest.formats.table.times import SECOND, Clocks, Dates, Stamps, present
from ingest.formats.table.witness import contradicted
from ingest.formats.table.zones import unplain_zone, zone_of

_HOUR = 3600 * SECOND


class Moments:
    def __init__(
        self,
        sheet: Sheet,
        options: ReadOptions,
        reading: DecodedSource,
        main: int,
        clock: int | None = None,
        witness: int | None = None,
    ) -> None:
        """`witness` is a column of dates that a count since 1970 must agree with."""
        self._witness, self._format = witness, options.date_format
        self._sheet, self._reading, self._main, self._clock = sheet, reading, main, clock
        self._dates, self._clocks = Dates(options.date_format), Clocks()
        self._is_joined = clock is not None and self._dates.spells_clock
        self._labels = [sheet.names[column] for column in (clock, main) if column is not None]
        self._zone = zone_of(self._labels, options.timezone)
        self._has_warned = False

    def questions(self) -> list[Question]:
        def dates(block: pa.RecordBatch) -> bool:
            return self._sheet.read(self._joined(block), self._main, self._dates.observe)

        asked: list[Question] = [(dates, lambda: self._dates.is_settled)]
        if self._clock is not None and not self._is_joined:
            clocks = partial(self._sheet.read, column=self._clock, reader=self._clocks.observe)
            asked.append((clocks, lambda: self._clocks.is_settled))
        return asked

    def _joined(self, block: pa.RecordBatch) -> pa.RecordBatch:
        """A --date-format with a time of day is for both columns together."""
        if not self._is_joined:
            return block
        both = pc.binary_join_element_wise(
            text(block.column(self._main)), text(block.column(self._clock)), " "
        )
        return block.set_column(self._main, str(self._main), both)

    def read(self, block: pa.RecordBatch) -> tuple[Stamps, Vector]:
        """As written, and as nanoseconds since 1970."""
        stamps = self._sheet.read(self._joined(block), self._main, self._dates.read)
        if self._witness is not None and not stamps.is_written:
            self._check_days(block, stamps.wall, self._witness)
        if self._clock is not None and not self._is_joined:
            days = stamps
            stamps = self._sheet.read(block, self._clock, lambda cells: days.at(self._clocks.read(cells)))
        if not np.all(stamps.zoned) and self._zone is None:
            raise self._sheet.refusal(unplain_zone(self._labels))
        instants = stamps.instants(self._zone or "UTC")
        if self._zone not in (None, "UTC") and stamps.has_clock and not self._has_warned:
            self._warn_of_clock_change(block, stamps, instants, self._zone or "UTC")
        return stamps, instants

    def _check_days(self, block: pa.RecordBatch, instants: Vector, witness: int) -> None:
        if (wrong := contradicted(instants, block.column(witness), self._format)).any():
            row = int(wrong.argmax())
            cause = (
                f"is {format_time(int(instants[row]))} as a count since 1970, "
                "which is not the date in column "
                f"{self._sheet.label(witness)}. Say how it is written with --date-format, or skip one of the "
                "two with --columns."
            )
            raise self._sheet.bad(block, self._main, row, cause)

    def _warn_of_clock_change(
        self, block: pa.RecordBatch, stamps: Stamps, instants: Vector, zone: str
    ) -> None:
        is_skipped = to_wall(instants, zone, SECOND) != stamps.wall
        is_repeated = to_wall(instants + _HOUR, zone, SECOND) == stamps.wall
        if (unsure := (is_skipped | is_repeated) & ~np.asarray(stamps.zoned)).any():
            self._has_warned = True
            self._reading.warnings.append(
                f"{self._sheet.row_word} {block[LINE][int(unsure.argmax())]}: a clock change in {zone} "
                "skips or repeats this time; such times took the offset from before the change"
            )

    def optional(self, block: pa.RecordBatch) -> tuple[Stamps | None, pa.Array]:
        """For a column in which cells may be empty: those that are not, and a timestamp for every row."""
        rows = present(block.column(self._main))[1]
        if not len(rows):
            return None, pa.nulls(len(block), UTC_NS)
        if len(rows) == len(block):
            stamps, instants = self.read(block)
            return stamps, to_arrow(instants, UTC_NS)
        stamps, instants = self.read(block.take(to_arrow(rows, pa.int64())))
        return stamps, spread(instants, rows, len(block), UTC_NS)


def spread(values: Vector, rows: Vector, count: int, kind: pa.DataType) -> pa.Array:
    """A column with these values in these rows, and null elsewhere."""
    full, valid = np.zeros(count, values.dtype), np.zeros(count, bool)
    full[rows], valid[rows] = values, True
    return to_arrow(full, kind, bitmap(valid))


def written_days(stamps: Stamps, days: Vector, has_zone: bool) -> Vector:
    """The dates of daily bars. `days` are those of their instants, in --timezone if it `has_zone`."""
    if not stamps.is_written:
        return days
    # Midnight in Tokyo, written as 15:00Z, is still for --timezone to place.
    is_elsewhere = stamps.zoned & (stamps.wall % DAY_NS != 0) & has_zone
    return np.where(is_elsewhere, days, stamps.wall // DAY_NS)
