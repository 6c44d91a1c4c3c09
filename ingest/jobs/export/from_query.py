"""Take the result of any SELECT for rows of a market view."""

from dataclasses import replace
from typing import Any

from ingest.common import timeframes
from ingest.common.errors import ExportError, QueryError
from ingest.common.wording import did_you_mean
from ingest.formats import table
from ingest.formats.base import Format
from ingest.formats.options import ReadOptions
from ingest.formats.table.names import NO_TIMEFRAME
from ingest.jobs.export import query_columns, query_times
from ingest.jobs.export.bare_files import Days, with_typed_files
from ingest.jobs.export.query_columns import Given
from ingest.jobs.export.request import Request
from ingest.jobs.export.resampling import bars_of_trades
from ingest.query.scripts import ScriptRunner
from ingest.query.session import Session
from ingest.query.sql_text import identifier, literal
from ingest.query.views.definitions import definitions
from ingest.query.views.scans import scope_filters

_WORDS = {
    ("trades", "side"): ("buy", "sell"),
    ("depth", "side"): ("bid", "ask"),
    ("orders", "side"): ("bid", "ask"),
    ("orders", "action"): ("add", "cancel", "fill"),
}
_NEVER_NULL = ("unix_ns", "instrument", "timeframe", "action", "name")


def select_from_query(
    session: Session, request: Request, target: Format
) -> tuple[dict[str, str], set[str], list[str]]:
    """Run the query once, into a temporary table. Gives a SELECT by its view, unused columns, and notes."""
    options = request.read_options
    options = replace(options, timezone=options.timezone or request.options.timezone)
    frame = table.as_arrow(request.data) if request.query is None else None
    files, query_warnings = _run(session, request, options, frame)
    given = Given.of(session)
    view = query_columns.choose_view(given, request, list(target.exports.keeps))
    used = _select(given, request, options, view, bool(files))
    is_labelled = view == "bars" and "timeframe" not in used
    if view == "bars" and (request.hours.closes or request.hours.calendar):
        raise ExportError("the query's bars are written as they are: give `closes` or `calendar` to ohlcv()")
    if view == "bars":
        is_labelled |= _normalise_timeframes(session, request.timeframe)
        if query_times.written_day(given) is None:
            days = [batch for own in files for batch in own]
            days += query_times.days_of_a_frame(given, frame.schema, bool(options.timezone)) if frame else []
            query_times.keep_written_days(session, days)
    _require_values(session, view)
    if is_labelled:
        query_times.require_spacing(session, request.timeframe or "", options.timezone or "UTC")
    limits = [
        *scope_filters(request.input_scope if view == "trades" else request.scope),
        *_bar_filters(request, view),
    ]
    if request.scope.instruments:
        limits.append(f"instrument IN ({', '.join(map(literal, request.scope.instruments))})")
    select = f"SELECT * FROM _selected WHERE {' AND '.join(limits) or 'true'}"
    unused = {name for name, number in given.result.exact.items() if number not in used.values()}
    unused -= definitions().market[view].keys()
    if view == "trades" and request.timeframe:
        view, (select, notes) = "bars", bars_of_trades(session, request, select)
        given.notes += notes
    return {view: select}, unused, query_warnings + given.notes


def _run(
    session: Session, request: Request, options: ReadOptions, frame: object
) -> tuple[list[Days], list[str]]:
    """Fill `_given`. Returns the written days of each table that the query names bare, and its warnings."""
    files: list[Days] = []
    if request.query is None:
        query = session.lend(frame)
    else:
        query, files = with_typed_files(session, request.query, options)
    runner = ScriptRunner(session, request.input_scope)
    relation = runner.run(query)
    if relation is None:
        raise QueryError("--query must be a SELECT")
    with session.translating_errors():
        relation.create("_given")
        runner.drop_views()
    return files, runner.take_warnings()


def _select(
    given: Given, request: Request, options: ReadOptions, view: str, reads_a_file: bool
) -> dict[str, int]:
    """Turn `_given` into `_selected`, which has the view's columns. Returns those that the query had."""
    session, found, symbols = given.session, given.of_view(view), request.scope.instruments or ()
    symbol = given.result.columns.instrument or (min(symbols) if len(symbols) == 1 else None)
    constants = {"timeframe": request.timeframe, "instrument": symbol}
    values = {name: literal(value) for name, value in constants.items() if value}
    query_columns.require_columns(given, view, {*values, *found})
    plan = given.result.plan(view, found, is_chosen=request.view == view)
    values |= query_columns.expressions(given, plan, reads_a_file)
    values, kept = query_columns.guarded(given, plan, values)
    values |= query_times.times(given, options, request.options.timezone or "UTC")
    columns, seq = definitions().market[view], "g.rowid"
    if "seq" in values and "source_id" in values:  # a query of the views, perhaps with no ORDER BY
        seq = f"row_number() OVER (ORDER BY {values['source_id']}, {values['seq']}, g.rowid)"
    basis = f"coalesce({values.get('basis', 'NULL')}, {literal(request.basis or 'trade')})"
    values |= {"seq": seq, "basis": basis, "format": "NULL", "source_id": "NULL"}
    query_times.require_exact(
        session, {name: values[name] for name in ("order_id", "trade_id") if name in found}
    )
    listed = ", ".join(
        f"({values.get(name, 'NULL')})::{kind} AS {identifier(name)}" for name, kind in columns.items()
    )
    session.run(
        [f"CREATE TABLE _selected AS SELECT {listed} FROM _given AS g WHERE {kept}", "DROP TABLE _given"]
    )
    return plan.columns | {name: number for name, number in vars(plan.time).items() if number is not None}


def _bar_filters(request: Request, view: str) -> list[str]:
    chosen = {"timeframe": request.timeframe, "basis": request.basis} if view == "bars" else {}
    return [f"{name} = {literal(value)}" for name, value in chosen.items() if value]


def _first(session: Session, select: str) -> tuple[Any, ...] | None:
    return next(iter(session.rows(f"{select} LIMIT 1")), None)


def _normalise_timeframes(session: Session, given: str | None) -> bool:
    """Returns whether some bars took the given one, since their own says only `intraday`."""
    takes_given = False
    for (spelled,) in session.rows("SELECT DISTINCT timeframe FROM _selected WHERE timeframe <> ''"):
        is_open = spelled.casefold() in NO_TIMEFRAME
        if timeframe := given if is_open else timeframes.normalise(spelled) or table.timeframe_of(spelled):
            old, new, takes_given = literal(spelled), literal(timeframe), takes_given or is_open
            session.run([f"UPDATE _selected SET timeframe = {new} WHERE timeframe = {old}"])
    return takes_given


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
