"""The time and the date of each row of a query's result."""

import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import arange, to_arrow
from ingest.common.errors import ExportError
from ingest.formats.options import ReadOptions
from ingest.formats.table import result
from ingest.jobs.export.query_columns import Given
from ingest.query.session import Session
from ingest.query.sql_text import literal


def times(given: Given, options: ReadOptions, zone: str) -> dict[str, str]:
    """`unix_ns`, and the `ts` and `date` that follow from it. Days are cut in `zone`."""
    when = given.result.time
    ns = _nanoseconds(given, options)
    twin = "NULL" if when.rounded_ts is None else given.column(when.rounded_ts)
    if when.rounded_ts is not None and given.count(f"abs(epoch_us({twin}::TIMESTAMPTZ) - {ns} // 1000) > 1"):
        raise ExportError("the query's ts and unix_ns disagree. Leave out the one that is out of date.")
    given.session.define_names(["_time"])
    day = written_day(given)
    local = f"_time({ns})" if zone == "UTC" else f"timezone({literal(zone)}, _time({ns}))"
    return {"unix_ns": ns, "ts": f"_time({ns})", "date": local if day is None else given.column(day)}


def written_day(given: Given) -> int | None:
    """The column that is the rows' date, if one is."""
    when = given.result.time
    days = (given.result.exact.get("date"), when.main, when.written_day)
    return next((day for day in days if day is not None and given.kinds[day] == "DATE"), None)


def _nanoseconds(given: Given, options: ReadOptions) -> str:
    when = given.result.time
    column, kind, exact = given.column(when.main), given.kinds[when.main], given.result.exact
    if when.clock is not None:
        if kind != "DATE" or given.kinds[when.clock] not in ("TIME", "TIME_NS"):
            raise ExportError("the query has date and time apart. Add them up: SELECT date + time AS ts, ...")
        wall = f"(epoch_ns({column}) + epoch_ns({given.column(when.clock)}))"
        return _in_zone(wall, given.result.zone(options.timezone))
    if when.main == exact.get("unix_ns"):
        require_exact(given.session, {"unix_ns": column})
        return f"{column}::BIGINT"
    if kind.startswith(("TIMESTAMP", "DATE")):
        ns = f"epoch_ns({column}{'' if kind.endswith('_NS') else '::TIMESTAMPTZ'})"
        has_no_zone = kind in ("TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS")
        return _in_zone(ns, given.result.zone(None)) if has_no_zone else ns
    if kind == "VARCHAR" and when.main in (exact.get(name) for name in ("ts", "date", "time")):
        return f"epoch_ns({column}::TIMESTAMPTZ_NS)"
    if when.main == exact.get("ts"):
        raise ExportError(f"ts is a {kind}, not a time. Convert it, as with to_timestamp() or strptime().")
    return _as_in_a_file(given, options)


def _in_zone(wall: str, zone: str) -> str:
    if zone == "UTC":
        return wall
    return f"(epoch_ns(timezone({literal(zone)}, make_timestamp({wall} // 1000))) + {wall} % 1000)"


def _as_in_a_file(given: Given, options: ReadOptions) -> str:
    """A count since 1970, or text in any form, is read by ingest's own code into a new column."""
    session = given.session
    batches = session.batches(session.relation("FROM _given"))
    instants = pa.chunked_array(list(given.result.instants(batches, options)))
    read = pa.table({"place": to_arrow(arange(0, len(instants)), pa.int64()), "ns": instants})
    lent = session.lend(read)
    session.run(
        [
            "ALTER TABLE _given ADD COLUMN _read_ns BIGINT",
            f"UPDATE _given SET _read_ns = r.ns FROM ({lent}) AS r WHERE _given.rowid = r.place",
        ]
    )
    return "g._read_ns"


def require_exact(session: Session, columns: dict[str, str]) -> None:
    """A cast to an integer would round in silence, and a large float has already lost digits."""
    for name, column in columns.items():
        blurred = f"typeof({column}) IN ('DOUBLE', 'FLOAT') AND abs({column}::DOUBLE) > 2 ** 53"
        inexact = f"{column}::DOUBLE % 1 <> 0 OR ({blurred})"
        for (cell,) in session.rows(f"SELECT {column}::VARCHAR FROM _given AS g WHERE {inexact} LIMIT 1"):
            raise ExportError(f"{name} must be an exact whole number, and {cell} is not")


def days_of_a_frame(given: Given, schema: pa.Schema, has_zone: bool) -> list[pa.RecordBatch]:
    """DuckDB forgets the zone of a frame's times, and with it the date of a bar at midnight there."""
    if not (zone := getattr(schema.types[given.result.time.main], "tz", None)):
        return []
    bars = given.session.batches(given.session.relation("SELECT DISTINCT unix_ns, date FROM _selected"))
    return [result.days_in(batch, zone, has_zone) for batch in bars]


def keep_written_days(session: Session, days: list[pa.RecordBatch]) -> None:
    """A file's daily bars keep the dates that are written, though the query saw only their instants."""
    if not days:
        return
    spelled = [own for (own,) in session.rows("SELECT DISTINCT timeframe FROM _selected")]
    daily = [own for own in spelled if (timeframes.seconds(own or "") or 0) >= timeframes.DAY]
    written = f"SELECT DISTINCT unix_ns, date FROM ({session.lend(pa.Table.from_batches(days))})"
    session.run(
        f"UPDATE _selected AS s SET date = w.date FROM ({written}) AS w "
        f"WHERE s.unix_ns = w.unix_ns AND s.timeframe = {literal(timeframe)}"
        for timeframe in daily
    )


def require_spacing(session: Session, timeframe: str, zone: str) -> None:
    wall = f"epoch_ns(timezone({literal(zone)}, ts))" if zone != "UTC" else "unix_ns"
    own = f"FROM _selected WHERE timeframe = {literal(timeframe)}"
    bars = session.relation(f"SELECT instrument, basis, unix_ns, {wall}, date {own} ORDER BY unix_ns")
    if cause := result.contradiction(session.batches(bars), timeframe):
        raise ExportError(
            f"--timeframe says {timeframe}, but the query's times do not: {cause}. "
            "Give the bars' own --timeframe, or make wider bars with `ticklake convert`."
        )
