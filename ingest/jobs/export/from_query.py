"""Take the result of any SELECT for rows of a market view."""

import pyarrow as pa

from ingest.common import timeframes
from ingest.common.errors import ExportError, QueryError, UsageError, did_you_mean
from ingest.common.scope import Scope
from ingest.formats.base import Format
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


def select_from_query(session: Session, request: Request, target: Format) -> tuple[dict[str, str], set[str]]:
    """Run the query once, into a temporary table. Returns a SELECT by its view, and the columns not used."""
    relation = session.sql(
        session.lend(_as_arrow(request.data)) if request.query is None else request.query, request.scope
    )
    if relation is None:
        raise QueryError("--query must be a SELECT")
    with session.explained():
        relation.create("_given")
    types = {
        name.strip().lower(): (name, str(kind))
        for name, kind in zip(relation.columns, relation.types, strict=True)
    }
    given = {name: f"g.{identifier(spelled)}" for name, (spelled, _) in types.items()}
    for name in (name for name, (_, kind) in types.items() if kind == "FLOAT" and name in _PRICES):
        given[name] += "::VARCHAR"  # 0.57, not 0.5699999928
    if request.timeframe:
        given.setdefault("timeframe", literal(request.timeframe))
    if len(request.scope.instruments or ()) == 1:
        given.setdefault("instrument", literal(min(request.scope.instruments or ())))
    resamples = request.timeframe and "price" in given and "close" not in given and request.view != "bars"
    view = (
        "trades" if resamples else request.view or _likeliest_view(session, given, list(target.target.keeps))
    )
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
    if resamples:
        session.define({"_merged": Scope()})
        session.run([f"CREATE OR REPLACE VIEW trades AS {select}", macro("_trades_as_candles")])
        session.run(["CREATE VIEW _pieces AS FROM _trades_as_candles()"])
        grid = ", ".join(map(nullable, (request.timeframe, request.options.timezone, request.opens)))
        view, select = "bars", f"SELECT * FROM _merged('_pieces', {grid})"
    return {view: select}, types.keys() - columns


def _as_arrow(data: object) -> pa.RecordBatchReader:
    """DuckDB's own reading of a pandas frame would cut nanoseconds."""
    if not hasattr(data, "__arrow_c_stream__"):
        raise UsageError(f"give Arrow data, or a pandas or Polars frame, not a {type(data).__name__}")
    return pa.RecordBatchReader.from_stream(data)


def _bar_filters(request: Request, view: str) -> list[str]:
    chosen = {"timeframe": request.timeframe, "basis": request.basis} if view == "bars" else {}
    return [f"{name} = {literal(value)}" for name, value in chosen.items() if value]


def _first(session: Session, select: str) -> tuple[object, ...] | None:
    return next(iter(session.rows(f"{select} LIMIT 1")), None)


def _likeliest_view(session: Session, given: dict[str, str], views: list[str]) -> str:
    def fit(view: str) -> tuple[float, int]:
        found = len(given.keys() & set(REQUIRED[view]))
        return found / len(REQUIRED[view]), found

    view = max(views, key=fit)
    if view == "depth" and "trades" in views:  # the two have the same columns, but other words for a side
        levels = _first(
            session, f"FROM _given AS g WHERE {given.get('side', 'NULL')}::VARCHAR IN ('bid', 'ask')"
        )
        return "depth" if levels else "trades"
    return view


def _require_columns(view: str, given: dict[str, str], found: list[str]) -> None:
    missing = [name for name in ("instrument", *REQUIRED[view]) if name not in given]
    if not given.keys() & {"ts", "unix_ns", *(["date"] if view == "bars" else [])}:
        missing.insert(0, "ts")
    if missing:
        flags = [f"--{name}" for name in ("instrument", "timeframe") if name in missing]
        raise ExportError(
            f"the query has no column {', '.join(map(repr, missing))}, which `{view}` needs"
            + (f" ({' and '.join(flags)} can give a constant)" if flags else "")
            + f". It has: {', '.join(found)}."
        )


def _times(
    session: Session, given: dict[str, str], types: dict[str, tuple[str, str]], zone: str
) -> dict[str, str]:
    """`unix_ns`, and the `ts` and `date` that follow from it."""
    name = next(name for name in ("unix_ns", "ts", "date") if name in given)
    column, kind = given[name], types[name][1]
    if name == "date" and "time" in given:
        raise ExportError("the query has date and time apart. Add them up: SELECT date + time AS ts, ...")
    if name == "unix_ns":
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
        if spelled and (timeframe := timeframes.normalise(spelled)):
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
