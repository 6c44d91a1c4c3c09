"""What one cell cannot tell: the decimal mark, and whether a day or a month comes first.

A cell that fits only one reading settles it for the whole file, and a later one that disagrees is a bad cell.
Until then, rows with doubtful cells wait.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

import pyarrow as pa

from ingest.formats.table.holding import Held
from ingest.formats.table.numbers import marks
from ingest.formats.table.sheet import CellError, Sheet


class DecimalMark:
    def __init__(
        self, sheet: Sheet, is_price: Mapping[int, bool], given: str | None, usual: str | None
    ) -> None:
        """`is_price` has every column of numbers. `usual` is the mark of the file's vendor."""
        self._sheet, self._is_price, self._mark, self._usual = sheet, is_price, given, usual
        self._doubt: CellError | None = None

    @property
    def is_settled(self) -> bool:
        return self._mark is not None

    @property
    def mark(self) -> str:
        if self._doubt and not self._mark:
            raise self._doubt
        return self._mark or "."

    def observe(self, block: pa.RecordBatch) -> bool:
        """Whether it has cells that must wait."""
        if self._mark:
            return False
        found = {column: marks(block.column(column)) for column in self._is_price}
        points, commas = (sum(counts[side] or 0 for counts in found.values()) for side in (0, 1))
        doubts = {column: int(rows[0]) for column, (_, _, rows) in found.items() if rows is not None}
        if points or commas:
            self._mark = "." if points >= commas else ","
        for column, row in () if self._mark else doubts.items():
            has_comma, is_price = "," in block.column(column)[row].as_py(), self._is_price[column]
            if not has_comma and (self._sheet.commas_separate or (self._usual == "." and is_price)):
                self._mark = "."
            # Where commas separate cells, a volume of "1,500" is what it seems, if nothing says otherwise.
            elif not self._doubt and (is_price or not self._sheet.commas_separate):
                cause = (
                    "may have a decimal mark or group thousands. Name the mark: --decimal . or --decimal ,"
                )
                self._doubt = self._sheet.bad(block, column, row, cause)
        return bool(doubts) and not self._mark


Question = tuple[Callable[[pa.RecordBatch], bool], Callable[[], bool]]
"""What looks at a block and says if it is in doubt, and what says if the doubt is over."""


def settled(blocks: Iterable[pa.RecordBatch], questions: list[Question]) -> Iterator[pa.RecordBatch]:
    """The same blocks, each only once its doubts are over or the file is."""
    waiting: set[Callable[[], bool]] = set()
    with Held() as held:
        for block in blocks:
            waiting |= {is_over for observe, is_over in questions if observe(block)}
            if waiting := {is_over for is_over in waiting if not is_over()}:
                held.add(block)
            else:
                yield from held.release()
                yield block
        yield from held.release()
