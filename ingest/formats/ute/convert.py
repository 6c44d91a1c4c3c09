"""`trades`, `quotes`, `depth`, `bars` and `stats` as the ticks of one .ute file."""

from pathlib import Path

import numpy as np

from ingest.common import timeframes
from ingest.common.arrays import Vector, group_indices
from ingest.common.errors import ExportError
from ingest.common.wording import counted
from ingest.formats.target import Rows, Selection
from ingest.formats.ute import layout as u
from ingest.formats.ute.layout import Type
from ingest.formats.ute.symbols import MAX_INDEX
from ingest.formats.ute.writer import Ticks, write_ticks

MAX_SYMBOL = 63  # `ute` keeps 64 bytes
# Readers disagree on whether seconds are signed, and 0 is reserved.
FIRST_SECOND, LAST_SECOND = 1, 2**31 - 1
LEFT_OUT = 0
Mapped = tuple[Vector, list[Vector]]  # each row's type, and its payload words


def convert(selection: Selection, path: Path) -> None:
    mapper = _Mapper(selection)
    write_ticks(mapper.names, map(mapper.ticks, selection.rows()), path, compress=selection.compress)
    if mapper.empty_quotes:
        selection.notes.append(
            f"left out {counted(mapper.empty_quotes, 'quote')} of an empty book: no tick says that"
        )


def decimal_words(values: Vector, bits: int) -> tuple[Vector, Vector, Vector]:
    """m30 or m62: the words, which values fit, and which are exact.

    The top two bits choose a power of ten: -8, -4, 0 or 4. The rest is a signed mantissa.
    """
    words, fits, exact = (
        np.zeros(len(values), np.int64),
        np.zeros(len(values), bool),
        np.zeros(len(values), bool),
    )
    # As `ute` does, prefer four decimals. With no exact form, the finest that fits comes last and wins.
    for exponent, only_exact in (
        (1, True),
        (0, True),
        (2, True),
        (3, True),
        (3, False),
        (2, False),
        (1, False),
        (0, False),
    ):
        if exact.all():
            break
        up, down = 10.0 ** max(8 - 4 * exponent, 0), 10.0 ** max(4 * exponent - 8, 0)
        with np.errstate(all="ignore"):
            mantissa = np.rint(values * up / down)
            same = mantissa * down / up == values
        chosen = ~exact & (np.abs(mantissa) < 2.0 ** (bits - 1)) & (same | (not only_exact))
        words[chosen] = mantissa[chosen].astype(np.int64) & (2**bits - 1) | np.int64(exponent) << bits
        fits, exact = fits | chosen, exact | (chosen & same)
    return words, fits, exact


class _Mapper:
    def __init__(self, selection: Selection) -> None:
        self._selection, self._losses = selection, selection.losses
        self.names: dict[int, str] = {}
        self.empty_quotes = 0
        self._indexes: dict[str, int] = {}

    def _index(self, instrument: str) -> int:
        if instrument not in self._indexes:
            if len(self.names) == MAX_INDEX:
                raise ExportError(f"a .ute file holds {MAX_INDEX:,} instruments. Choose with --instrument.")
            index = self._indexes[instrument] = len(self.names) + 1
            self.names[index] = self._selection.ascii_symbol(instrument, MAX_SYMBOL)
        return self._indexes[instrument]

    def ticks(self, rows: Rows) -> Ticks:
        kinds, stamps = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64)
        words = np.zeros((len(rows), 6), np.uint32)
        views, codes = rows.distinct("view")
        is_native = rows.has("native_type")
        for places in group_indices(2 * codes + is_native):
            own, view = rows.take(places), views[codes[places[0]]]
            stamps[places] = (
                self._selection.whole_times(own, 10**6, "milliseconds") + own["native_stamp_offset"]
            )
            if is_native[places[0]]:
                kind, payload = own["native_type"], [own[f"native_word{n}"] for n in range(1, 7)]
            elif view == "bars":
                stamps[places], (kind, payload) = self._candles(own)
            else:
                kind, payload = {
                    "trades": self._trades,
                    "quotes": self._quotes,
                    "depth": self._depth,
                    "stats": self._stats,
                }[view](own)
            kinds[places], words[places, : len(payload)] = kind, np.column_stack(payload)
        second, ms = np.divmod(stamps, 1000)
        self._losses.refuse(
            rows, (second < FIRST_SECOND) | (second > LAST_SECOND), "ts", "outside 1970 to 2038"
        )
        names, codes = rows.distinct("instrument")
        index, special = np.array([self._index(name) for name in names])[codes], rows["native_special_ms"]
        kept = kinds != LEFT_OUT
        self._selection.left_out += int(np.count_nonzero(~kept))
        return Ticks(u.tick_headers(second, np.where(special, special, ms), index, kinds)[kept], words[kept])

    def _decimal(self, rows: Rows, column: str, needed: Vector | bool = True, bits: int = 30) -> Vector:
        self._losses.change(rows, needed & ~rows.has(column), column, "missing, and so written as 0")
        words, fits, exact = decimal_words(rows[column].astype(np.float64, copy=False), bits)
        self._losses.refuse(rows, needed & ~fits, column, f"beyond the range of m{bits}")
        self._losses.change(rows, needed & fits & ~exact, column, f"rounded to the digits of m{bits}")
        return words

    def _trades(self, rows: Rows) -> Mapped:
        return np.full(len(rows), Type.TRADE), [self._decimal(rows, "price"), self._decimal(rows, "size")]

    def _depth(self, rows: Rows) -> Mapped:
        kinds = rows.lookup("side", {"bid": Type.DEPTH_BID, "ask": Type.DEPTH_ASK}, LEFT_OUT)
        is_lost = (kinds == LEFT_OUT) & (rows["size"] != 0)  # the removal of a level that is not there is not
        self._losses.change(rows, is_lost, "side", "missing, so that the row is left out")
        return kinds, [self._decimal(rows, "price"), self._decimal(rows, "size")]

    def _quotes(self, rows: Rows) -> Mapped:
        bid, ask, sized = (
            rows.has("bid_price"),
            rows.has("ask_price"),
            rows.has("bid_size") | rows.has("ask_size"),
        )
        kinds = np.select(
            [bid & ask & sized, bid & ask, bid, ask],
            [Type.SNAPSHOT, Type.BID_ASK, Type.BID, Type.ASK],
            LEFT_OUT,
        )
        self.empty_quotes += int(np.count_nonzero(~bid & ~ask))
        for side, has_price in (("bid", bid), ("ask", ask)):
            self._losses.change(rows, ~has_price & rows.has(f"{side}_size"), f"{side}_size", "with no price")
        prices = self._decimal(rows, "bid_price", bid), self._decimal(rows, "ask_price", ask)
        has_sizes = kinds != Type.BID_ASK
        sizes = (
            self._decimal(rows, "bid_size", bid & has_sizes),
            self._decimal(rows, "ask_size", ask & has_sizes),
        )
        return kinds, [np.where(bid, *prices), np.where(bid & ask, prices[1], np.where(bid, *sizes)), *sizes]

    def _stats(self, rows: Rows) -> Mapped:
        kinds = rows.lookup("name", u.STATS, LEFT_OUT)
        self._losses.change(rows, kinds == LEFT_OUT, "name", "with no tick type, so that the row is left out")
        wide = np.isin(kinds, u.M62_TYPES)
        narrow_words, wide_words = (
            self._decimal(rows, "value", ~wide & (kinds != LEFT_OUT)),
            self._decimal(rows, "value", wide, 62),
        )
        return kinds, [
            np.where(wide, wide_words & 0xFFFF_FFFF, narrow_words),
            np.where(wide, wide_words >> 32, 0),
        ]

    def _candles(self, rows: Rows) -> tuple[Vector, Mapped]:
        """Also returns their stamps, which are their ends."""
        start, (names, codes) = (
            self._selection.whole_times(rows, 10**9, "seconds"),
            rows.distinct("timeframe"),
        )
        months = np.array([timeframes.months(name) for name in names])[codes]
        month = start.astype("M8[s]").astype("M8[M]")
        in_months = ((month + months).astype("M8[s]") - month.astype("M8[s]")).view(np.int64)
        end = start + np.where(
            months, in_months, np.array([timeframes.seconds(name) or 0 for name in names])[codes]
        )
        read_back, places = u.candle_timeframes(start, end)
        self._losses.refuse(rows, end == start, "timeframe", "with no length, which a candle needs")
        changed = (np.array(read_back)[places] != np.array(names)[codes]) & (end != start)
        self._losses.change(rows, changed, "timeframe", "that would read back as another length")
        self._losses.refuse(rows, start < u.MAX_LENGTH_AS_START, "ts", "outside 1970 to 2038")
        kinds = rows.lookup("basis", {basis: u.DOUBLE + 1 + place for place, basis in enumerate(u.BASES)})
        self._losses.refuse(rows, kinds == 0, "basis", "with no candle type")
        return end * 1000, (
            kinds,
            [*(self._decimal(rows, name) for name in ("high", "low", "open", "close")), start],
        )
