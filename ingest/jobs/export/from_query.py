"""Take the result of any SELECT for rows of a market view."""

from dataclasses import replace
from typing import Any

import pyarrow as pa

from ingest.common import timeframes
from ingest.common.errors import ExportError, QueryError, UsageError, did_you_mean
from ingest.common.scope import Scope, show_time
from ingest.formats import table
from ingest.formats.base import Format
from ingest.jobs.export.bare_files import with_typed_files
from ingest.jobs.export.request import Request
from ingest.query.definitions import definitions, identifier, literal, nullable
from ingest.query.scans import scope_filters
from ingest.query.session import Session
from ingest.query.views import macro

REQUIRED = {
    "bars": ("timeframe", "open", "high", "low", "close", "volume"),
    "trades": ("price", "size"),
    "quotes": ("bid_price", "ask_price"),
    "depth": ("side", "price", "size"),
    "orders": ("action", "side", "price", "size", "order_id"),
    "stats": ("name", "value"),
}
_WORDS = {
    ("trades", "side"): ("buy", "sell"),
    ("depth", "side"): ("bid", "ask"),
    ("orders", "side"): ("bid", "ask"),
    ("orders", "action"): ("add", "cancel", "fill"),
}
_PRICES = ("open", "high", "low", "close", "price", "bid_price", "ask_price")
_NEVER_NULL = ("unix_ns", "instrument", "timeframe", "action", "name")
Types = dict[str, tuple[str, str]]
"""By the view's name for it, how the query spells each column, and its type."""


def select_from_query(session: Session, request: Request, target: Format) -> tuple[dict[str, str], set[str]]:
    """Run the query once, into a temporary table. Returns a SELECT by its view, and the columns not used."""
    options = request.read_options
    options = replace(options, timezone=options.timezone or request.options.timezone)
    query = with_typed_files(session, request.query, options) if request.query else None
    relation = session.sql(session.lend(_as_arrow(request.data)) if query is None else query, request.scope)
    if relation is None:
        raise QueryError("--query must be a SELECT")
    with session.explained():
        relation.create("_given")
    types = {
        name.strip().lower(): (name, str(kind))
        for name, kind in zip(relation.columns, relation.types, strict=True)
    }
    types = _by_usual_names(types, None)
    makes_bars = request.timeframe and "price" in types and "close" not in types and request.view != "bars"
    view = (
        "trades"
        if makes_bars
        else request.view or _likeliest_view(session, types, list(target.exports.keeps))
    )
    types = _by_usual_names(types, view)
    given = {name: f"g.{identifier(spelled)}" for name, (spelled, _) in types.items()}
    for name in (name for name, (_, kind) in types.items() if kind == "FLOAT" and name in _PRICES):
        given[name] += "::VARCHAR"  # 0.57, not 0.5699999928
    if request.timeframe:
        given.setdefault("timeframe", literal(request.timeframe))
    if len(request.scope.instruments or ()) == 1:
        given.setdefault("instrument", literal(min(request.scope.instruments or ())))
    _require_columns(view, given, list(types))
    values = (
        given
        | _times(session, given, types, request.options.timezone or "UTC")
        | {"basis": f"coalesce({given.get('basis', 'NULL')}, {literal(request.basis or 'trade')})"}
    )
    values |= {"seq": "g.rowid", "format": "NULL", "source_id": "NULL"}
    if "seq" in given and "source_id" in given:  # a query of the views, perhaps with no ORDER BY
        values["seq"] = f"row_number() OVER (ORDER BY {given['source_id']}, {given['seq']}, g.rowid)"
    columns = definitions().market[view]
    _require_exact(
        session, {name: given[name] for name in ("order_id", "trade_id") if name in given.keys() & columns}
    )
    listed = ", ".join(
        f"({values.get(name, 'NULL')})::{kind} AS {identifier(name)}" for name, kind in columns.items()
    )
    session.run([f"CREATE TABLE _selected AS SELECT {listed} FROM _given AS g", "DROP TABLE _given"])
    _normalise_timeframes(session, view)
    _require_values(session, view)
    limits = [*scope_filters(request.scope), *_bar_filters(request, view)]
    if request.scope.instruments:
        limits.append(f"instrument IN ({', '.join(map(literal, request.scope.instruments))})")
    select = f"SELECT * FROM _selected WHERE {' AND '.join(limits) or 'true'}"
    if view == "bars" and "timeframe" not in types:
        _require_spacing(session, request.timeframe or "")
    if makes_bars:
        session.define({"_merged": Scope()})
        session.run([f"CREATE OR REPLACE VIEW trades AS {select}", macro("_trades_as_candles")])
        day = "ts::DATE" if request.options.timezone or request.opens else "date"  # a query's may be any
        session.run([f"CREATE VIEW _pieces AS SELECT * REPLACE ({day} AS date) FROM _trades_as_candles()"])
        grid = ", ".join(map(nullable, (request.timeframe, request.options.timezone, request.opens)))
        view, select = "bars", f"SELECT * FROM _merged('_pieces', {grid})"
    return {view: select}, types.keys() - columns - {"time"}


def _by_usual_names(types: Types, view: str | None) -> Types:
    """So that a Symbol or Ticker column is the instrument.

    A column that has the view's own name comes first.
    """
    taken = {*types, *(["ts"] if types.keys() & {"unix_ns", "date"} else ())}
    renamed = {}
    for name, column in types.items():
        usual = table.view_name(name, view)
        renamed[usual if usual and usual not in taken else name] = column
        taken.add(usual or name)
    return renamed


def _require_spacing(session: Session, timeframe: str) -> None:
    """Clock changes, holidays and short months bring long bars closer, but never by half."""
    seconds = timeframes.seconds(timeframe) or 0
    least = seconds * 10**9 if seconds < timeframes.DAY else seconds * 10**9 // 2 + 1
    step = "unix_ns - lag(unix_ns) OVER (PARTITION BY instrument, basis ORDER BY unix_ns)"
    if found := _first(
        session, f"SELECT instrument, unix_ns FROM _selected QUALIFY {step} BETWEEN 1 AND {least - 1}"
    ):
        raise ExportError(
            f"the query's bars are closer together than {timeframe}, as {found[0]}'s at "
            f"{show_time(found[1])} "
            "is to the one before. Give their own --timeframe, or make wider bars with `ticklake convert`."
        )


def _as_arrow(data: object) -> pa.RecordBatchReader:
    """DuckDB's own reading of a pandas frame would cut nanoseconds."""
    if not hasattr(data, "__arrow_c_stream__"):
        raise UsageError(f"give Arrow data, or a pandas or Polars frame, not a {type(data).__name__}")
    return pa.RecordBatchReader.from_stream(data)


def _bar_filters(request: Request, view: str) -> list[str]:
    chosen = {"timeframe": request.timeframe, "basis": request.basis} if view == "bars" else {}
    return [f"{name} = {literal(value)}" for name, value in chosen.items() if value]


def _first(session: Session, select: str) -> tuple[Any, ...] | None:
    return next(iter(session.rows(f"{select} LIMIT 1")), None)


def _likeliest_view(session: Session, types: Types, views: list[str]) -> str:
    def fit(view: str) -> tuple[float, int]:
        found = len({*_by_usual_names(types, view), "timeframe"} & set(REQUIRED[view]))
        return found / len(REQUIRED[view]), found

    view = max(views, key=fit)
    if view == "depth" and "trades" in views:  # the two have the same columns, but other words for a side
        side = identifier(types["side"][0]) if "side" in types else "NULL"
        levels = _first(session, f"FROM _given WHERE {side}::VARCHAR IN ('bid', 'ask')")
        return "depth" if levels else "trades"
    return view


def _require_columns(view: str, given: dict[str, str], found: list[str]) -> None:
    missing = [name for name in ("instrument", *REQUIRED[view]) if name not in given]
    if not given.keys() & {"ts", "unix_ns", "time", *(["date"] if view == "bars" else [])}:
        missing.insert(0, "ts")
    if missing:
        flags = [f"--{name}" for name in ("instrument", "timeframe") if name in missing]
        raise ExportError(
            f"the query has no column {', '.join(map(repr, missing))}, which `{view}` needs"
            + (f" ({' and '.join(flags)} can give a constant)" if flags else "")
            + f". It has: {', '.join(found)}."
        )


def _times(session: Session, given: dict[str, str], types: Types, zone: str) -> dict[str, str]:
    """`unix_ns`, and the `ts` and `date` that follow from it."""
    name = next(name for name in ("unix_ns", "ts", "date", "time") if name in given)
    column, kind = given[name], types[name][1]
    if name == "date" and "time" in given:
        if kind != "DATE" or types["time"][1] not in ("TIME", "TIME_NS"):
            raise ExportError("the query has date and time apart. Add them up: SELECT date + time AS ts, ...")
        wall = f"(epoch_ns({column}) + epoch_ns({given['time']}))"
        ns = f"(epoch_ns(timezone({literal(zone)}, make_timestamp({wall} // 1000))) + {wall} % 1000)"
    elif name == "unix_ns":
        _require_exact(session, {name: column})
        ns = f"{column}::BIGINT"
    elif kind.startswith(("TIMESTAMP", "DATE")):
        ns = f"epoch_ns({column}{'' if kind.endswith('_NS') else '::TIMESTAMPTZ'})"
    elif kind == "VARCHAR":
        ns = f"epoch_ns({column}::TIMESTAMPTZ_NS)"
    else:
        raise ExportError(
            f"{name} is a {kind}, not a time. Convert it, as with to_timestamp() or strptime()."
        )
    if name == "unix_ns" and "ts" in given:
        differing = f"FROM _given AS g WHERE abs(epoch_us({given['ts']}::TIMESTAMPTZ) - {ns} // 1000) > 1"
        if _first(session, differing):
            raise ExportError("the query's ts and unix_ns disagree. Leave out the one that is out of date.")
    session.define({"_time": Scope()})
    dated = types.get("date", ("", ""))[1] == "DATE"
    local = f"_time({ns})" if zone == "UTC" or kind == "DATE" else f"timezone({literal(zone)}, _time({ns}))"
    return {"unix_ns": ns, "ts": f"_time({ns})", "date": given["date"] if dated else local}


def _require_exact(session: Session, columns: dict[str, str]) -> None:
    """A cast to an integer would round in silence, and a large float has already lost digits."""
    for name, column in columns.items():
        blurred = f"typeof({column}) IN ('DOUBLE', 'FLOAT') AND abs({column}::DOUBLE) > 2 ** 53"
        inexact = f"{column}::DOUBLE % 1 <> 0 OR ({blurred})"
        if found := _first(session, f"SELECT {column}::VARCHAR FROM _given AS g WHERE {inexact}"):
            raise ExportError(f"{name} must be an exact whole number, and {found[0]} is not")


def _normalise_timeframes(session: Session, view: str) -> None:
    for (spelled,) in session.rows("SELECT DISTINCT timeframe FROM _selected") if view == "bars" else ():
        if spelled and (timeframe := timeframes.normalise(spelled) or table.timeframe_of(spelled)):
            old, new = literal(spelled), literal(timeframe)
            session.run([f"UPDATE _selected SET timeframe = {new} WHERE timeframe = {old}"])


def _require_values(session: Session, view: str) -> None:
    for name in definitions().market[view]:
        if name in _NEVER_NULL and _first(
            session, f"FROM _selected WHERE coalesce({name}::VARCHAR, '') = ''"
        ):
            raise ExportError(f"{'ts' if name == 'unix_ns' else name} is empty in some of the query's rows")
        if words := _WORDS.get((view, name)):
            odd = _first(session, f"SELECT {name} FROM _selected WHERE {name} NOT IN {words}")
            if odd:
                hint = did_you_mean(str(odd[0]), words)
                raise ExportError(f"{name} in `{view}` is {' or '.join(words)}, not {odd[0]!r}.{hint}")
