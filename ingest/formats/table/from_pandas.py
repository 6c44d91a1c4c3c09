"""A pandas frame as Arrow data, with what its index and its levels of names say."""

import datetime as dt
from contextlib import suppress
from typing import Any

import pyarrow as pa

from ingest.common.errors import UsageError
from ingest.formats.table.names import NAMES, key


def from_pandas(frame: Any, pandas: Any) -> pa.Table:
    if frame.columns.nlevels > 1:
        frame = _with_one_level(frame, pandas)
    names = [str(name) for name in frame.columns]
    columns = [frame.iloc[:, number] for number in range(len(names))]
    for level in reversed(range(frame.index.nlevels)):
        if name := _name_of_level(frame.index, level, names, pandas):
            names, columns = [name, *names], [frame.index.get_level_values(level), *columns]
    return pa.Table.from_arrays([_array(column, pandas) for column in columns], names)


def _with_one_level(frame: Any, pandas: Any) -> Any:
    """yfinance has a level of prices and one of tickers. Each ticker's columns become rows."""
    levels = [key(str(name)).removesuffix("s") in NAMES["instrument"] for name in frame.columns.names]
    if sorted(levels) != [False, True]:
        raise UsageError(
            "the frame's columns have several levels of names. If one of two holds symbols, name it 'symbol' "
            "with rename_axis(columns=...); otherwise give each column one name."
        )
    level = levels.index(True)
    symbols = list(frame.columns.get_level_values(level).unique())
    # reset_index() leaves its columns under an empty symbol.
    shared = [frame.xs("", axis=1, level=level)] if "" in symbols else []
    parts = {
        symbol: pandas.concat([*shared, frame.xs(symbol, axis=1, level=level)], axis=1)
        for symbol in symbols
        if symbol != ""
    }
    return pandas.concat(parts, names=["instrument"]) if parts else frame.droplevel(level, axis=1)


def _name_of_level(index: Any, level: int, names: list[str], pandas: Any) -> str | None:
    """None for a level that says nothing new, such as row numbers."""
    values, keys = index.get_level_values(level), set(map(key, names))
    if values.name is not None:
        return None if str(values.name) in names else str(values.name)
    is_time = isinstance(values, pandas.DatetimeIndex | pandas.PeriodIndex)
    if is_time or values.inferred_type in ("date", "datetime"):
        return "index" if keys & set(NAMES["ts"]) else "ts"
    if not pandas.api.types.is_numeric_dtype(values):
        return f"__index_level_{level}__"  # times in text, or symbols: the reader sees which
    has_symbols = (keys | {key(str(name)) for name in index.names}) & set(NAMES["instrument"])
    if level < index.nlevels - 1 and not has_symbols and values.nunique() > 1:
        raise UsageError(
            f"level {level} of the frame's index has no name, and may be several symbols, which would be "
            "merged. Name it 'instrument' with rename_axis(), or drop it with droplevel()."
        )
    return None


def _array(column: Any, pandas: Any) -> pa.Array:
    """What has no one type becomes text, and so is refused only if it is read and makes no sense."""
    if isinstance(column.dtype, pandas.PeriodDtype):
        return pa.array(pandas.PeriodIndex(column).to_timestamp())
    column = pandas.Series(column, copy=False)
    with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
        kinds = set(map(type, column.dropna())) if column.dtype == object else set()
        # Arrow would cut such objects to microseconds, or to days, and put all in the zone of the first.
        for moment, index in ((dt.datetime, pandas.DatetimeIndex), (dt.timedelta, pandas.TimedeltaIndex)):
            if any(fits := [issubclass(kind, moment) for kind in kinds]):
                return pa.array(index(column)) if all(fits) else _text(column)
        return pa.array(column)
    return _text(column)


def _text(column: Any) -> pa.Array:
    return pa.array(column.astype(str).to_numpy(object), pa.string(), mask=column.isna().to_numpy())
