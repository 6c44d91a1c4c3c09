"""A query opens only the files that it needs, and gives the answer that it would give from all of them."""

import datetime as dt
import random
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pytest

from ingest import Lake, QueryError, ReadOptions, TicklakeWarning, UsageError
from tests.support.helpers import put, quietly, rows, value

ONE_DAY = "instrument = 'A' AND date = '2024-01-03'"
COUNT = "SELECT count(price) FROM trades"


def hourly_trades(symbols, hours=120, start="2024-01-01"):
    times = pd.date_range(start, periods=hours, freq="1h")
    frames = (pd.DataFrame({"ts": times, "instrument": name, "price": 1.0, "size": 1.0}) for name in symbols)
    return pd.concat(frames)


@pytest.fixture
def whole(lake):
    """Five days of A and B."""
    lake.write(hourly_trades("AB"), source="trades")
    return lake


@pytest.fixture
def gapped(whole):
    """The same, with only A's file of January 3 left on disk."""
    for path in Path("lake").rglob("*.parquet"):
        if "date=2024-01-03/instrument=A" not in path.as_posix():
            path.unlink()
    return whole


@pytest.mark.parametrize(
    "query",
    [
        f"{COUNT} WHERE instrument = 'A' AND ts >= '2024-01-03' AND ts < '2024-01-04'",
        f"{COUNT} WHERE instrument = 'A' AND unix_ns "
        "BETWEEN 1704240000 * 1000000000::BIGINT AND 1704326399999999999",
        f"{COUNT} WHERE lower(instrument) LIKE 'a%' AND date = DATE '2024-01-04' - 1",
        f"{COUNT} WHERE NOT instrument > 'A' AND date = DATE '2024-01-04' - INTERVAL 1 DAY",
        f"{COUNT} JOIN (SELECT 'A' AS instrument) USING (instrument) WHERE {ONE_DAY}",
        f"SELECT count(price) FROM memory.main.trades WHERE {ONE_DAY}",
        f"SELECT count(price) FROM memory.trades WHERE {ONE_DAY}",
        f"SET threads = 1; {COUNT} WHERE {ONE_DAY}",
        f"SET VARIABLE day = '2024-01-03'; {COUNT} "
        "WHERE instrument = 'A' AND date = getvariable('day')::DATE",
        f"SET TimeZone = 'Asia/Tokyo'; {COUNT} WHERE instrument = 'A' "
        "AND ts >= '2024-01-03 09:00' AND ts < '2024-01-04 09:00'",
        f"SET default_collation = 'nocase'; {COUNT} WHERE instrument = 'a' AND date = '2024-01-03'",
        f"CREATE TABLE kept AS FROM trades WHERE {ONE_DAY}; SELECT count(*) FROM kept",
        f"CREATE TABLE kept (price DOUBLE); INSERT INTO kept SELECT price FROM trades WHERE {ONE_DAY}; "
        "SELECT count(*) FROM kept",
        f"COPY (FROM trades WHERE {ONE_DAY}) TO 'day.csv' (HEADER); SELECT count(*) FROM 'day.csv'",
    ],
)
def test_only_the_files_that_a_statement_needs_are_opened(gapped, query):
    assert value(gapped, query) == 24


def test_parameters_of_any_type_choose_files(gapped):
    query = f"{COUNT} WHERE instrument IN ? AND ts >= ? AND ts < ?"
    bounds = dt.datetime(2024, 1, 3), pd.Timestamp("2024-01-04 09:00", tz="Asia/Tokyo")
    assert gapped.sql(query, [["A"], *bounds]).to_list() == [{"count(price)": 24}]
    assert gapped.sql(query, [["A"], "2024-01-03", dt.date(2024, 1, 4)]).to_list() == [{"count(price)": 24}]


def test_a_lower_bound_may_follow_the_clock_but_an_upper_one_may_not(gapped):
    assert value(gapped, f"{COUNT} WHERE date >= current_date - 7 OR ts > now() AND date > today()") == 0
    assert gapped.explain("FROM trades WHERE ts < now() - INTERVAL 99 YEARS").startswith("trades: 10 of 10")


@pytest.mark.parametrize(
    "script",
    [
        f"CREATE VIEW mine AS FROM trades; FROM trades WHERE {ONE_DAY}; SELECT count(*) FROM mine",
        "CREATE MACRO total() AS (SELECT count(*) FROM trades); "
        f"SELECT max(total()) FROM trades WHERE {ONE_DAY}",
        "CREATE VIEW mine AS FROM trades; "
        f"SELECT max((SELECT count(*) FROM mine)) FROM trades WHERE {ONE_DAY}",
        f"PREPARE total AS SELECT count(*) FROM trades; FROM trades WHERE {ONE_DAY}; EXECUTE total",
        f"FROM memory.trades WHERE {ONE_DAY}; SELECT count(*) FROM query('FROM tra' || 'des')",
        f"BEGIN; FROM trades WHERE {ONE_DAY}; ROLLBACK; {COUNT}",
        f"ATTACH 'other.db'; USE other; BEGIN; CREATE TABLE kept AS FROM trades; COMMIT; {COUNT}",
        f"FROM trades WHERE {ONE_DAY}; CREATE TABLE trades AS FROM range(240) AS r(price); {COUNT}",
        f"CREATE OR REPLACE TABLE trades AS FROM trades; {COUNT}",
        f"{COUNT} WHERE random() < 2 AND date > DATE '2024-01-09' - (9 + random())::INTEGER",
    ],
)
def test_what_one_statement_leaves_out_is_there_for_whatever_needs_it(whole, script):
    assert value(whole, script) == 240


def test_each_statement_in_the_shell_is_planned(gapped):
    workbench = gapped._workbench()
    workbench.sql("SET threads = 1")
    result, _ = workbench.sql(f"{COUNT} WHERE {ONE_DAY};")
    assert result.to_list() == [{"count(price)": 24}]
    assert "price" in workbench.columns_by_table()["trades"]


def test_a_table_that_names_its_database_is_the_same_by_each_way(whole):
    result = whole.sql("SELECT price FROM memory.trades")
    assert result.to_arrow().num_rows == result.to_reader().read_all().num_rows == 240


def test_explain_counts_files_and_opens_none(gapped, ticklake):
    size = next(Path("lake").rglob("*.parquet")).stat().st_size
    assert gapped.explain(f"FROM trades WHERE {ONE_DAY}") == f"trades: 1 of 10 files, {size / 1000:.1f} kB"
    lines = gapped.explain("COPY (FROM trades) TO 'a.csv'; FROM trades WHERE instrument = 'B'").splitlines()
    assert [line.partition(" files")[0] for line in lines] == [
        "statement 1, trades: 10 of 10",
        "statement 2, trades: 5 of 10",
    ]
    assert not Path("a.csv").exists()
    assert "trades: 2 of 10 files" in ticklake("sql", "--explain", "FROM trades", "--end", "2024-01-01").out


def test_an_instrument_is_a_pattern_unless_one_is_spelled_so(lake):
    lake.write(hourly_trades(["ASX:A", "ASX:BB", "X*", "XY", "[a]"], 1), source="trades")

    def chosen(pattern):
        return sorted(lake.read("trades", instrument=pattern).read_all()["instrument"].to_pylist())

    assert chosen("ASX:*") == ["ASX:A", "ASX:BB"]
    assert chosen(["ASX:?", "X*", "[*"]) == ["ASX:A", "X*", "[a]"]
    with pytest.warns(TicklakeWarning, match=r"no instrument 'asx:\*'"):
        assert chosen("asx:*") == []


@pytest.mark.filterwarnings("error::ingest.TicklakeWarning")
def test_a_warning_about_overlaps_names_only_what_the_query_reads(whole):
    quietly(whole.write, hourly_trades("B", 2), source="again")
    for query in ("FROM trades WHERE instrument LIKE 'A%'", "FROM ohlcv_all('1d') WHERE instrument <> 'B'"):
        whole.sql(query)
    with pytest.warns(TicklakeWarning, match="overlap in trades of 'B'"):
        whole.sql("FROM trades WHERE instrument LIKE '_'")


def test_memory_and_threads_come_from_arguments_flags_or_the_config(whole, ticklake):
    query = "SELECT current_setting('memory_limit') AS memory, current_setting('threads') AS threads"
    limited = Lake("lake", memory_limit="256MiB", threads=1)
    assert rows(limited, query) == rows(limited, f"SELECT 1; {query}") == [("256.0 MiB", 1)]
    assert limited.connect().execute(query).fetchall() == [("256.0 MiB", 1)]
    config = put("job.toml", 'memory_limit = "512MiB"\nthreads = 3\n')
    shown = ticklake("sql", query, "--config", config, "--threads", "1", "--format", "csv").out
    assert shown.splitlines()[1] == "512.0 MiB,1"


@pytest.mark.parametrize("limits", [{"memory_limit": "lots"}, {"memory_limit": 0}, {"threads": 0}])
def test_a_limit_that_means_nothing_is_refused(limits):
    with pytest.raises(UsageError):
        Lake("lake", **limits)


@pytest.mark.slow
def test_a_query_that_is_larger_than_the_limit_spills(whole):
    query = "SELECT i * 7919 % 1000003 AS key, i FROM trades, range(40000) AS r(i) ORDER BY key, i"
    reader = Lake("lake", memory_limit="64MB", threads=1).sql(query).to_reader()
    assert sum(map(len, reader)) == 240 * 40_000


def test_a_query_that_cannot_spill_names_the_limit(whole):
    with pytest.raises(QueryError, match="--memory-limit"):
        rows(Lake("lake", memory_limit="16MB"), "SELECT len(list(i)) FROM range(20000000) AS r(i)")


SYMBOLS = ["A", "AB", "b", "ASX:C"]
FIRST_NS = 1_704_067_200 * 10**9
HOUR_NS = 3600 * 10**9
OPERATORS = ["=", "<", "<=", ">", ">=", "<>"]


class QueryMaker:
    """Writes random queries whose constants lie on and beside the edges of the files."""

    def __init__(self, seed):
        self.pick = random.Random(seed).choice

    def day(self):
        day = f"2024-01-0{self.pick(range(1, 6))}"
        return self.pick(
            [
                f"'{day}'",
                f"DATE '{day}'",
                f"DATE '{day}' + 1",
                f"DATE '{day}' - INTERVAL 1 DAY",
                f"TIMESTAMP '{day} 12:00'",
                f"TIMESTAMPTZ '{day} 00:00:00+03'",
                f"'{day} 23:00'",
            ]
        )

    def time(self):
        clock = self.pick(["00:00:00", "00:00:00.000001", "23:59:59.999999", "00:00:00.0000005", "21:00:00"])
        text = f"'2024-01-0{self.pick(range(1, 6))} {clock}'"
        return self.pick(
            [text, f"TIMESTAMP {text}", f"TIMESTAMP_NS {text}", f"TIMESTAMPTZ {text}", self.day()]
        )

    def nanoseconds(self):
        number = FIRST_NS + self.pick(range(5)) * 24 * HOUR_NS + self.pick([-1, 0, 1, 500])
        return self.pick([number, f"{number}.5", f"{number}::DOUBLE", f"'{number}'"])

    def comparison(self, prefix):
        column, constant = self.pick(
            [
                ("date", self.day),
                ("ts::DATE", self.day),
                ("ts", self.time),
                ("unix_ns", self.nanoseconds),
                ("instrument", lambda: f"'{self.pick(SYMBOLS)}'"),
            ]
        )
        column = prefix + column
        return self.pick(
            [
                f"{column} {self.pick(OPERATORS)} {constant()}",
                f"{constant()} {self.pick(OPERATORS)} {column}",
                f"{column} BETWEEN {constant()} AND {constant()}",
                f"{column} IN ({constant()}, {constant()})",
                f"{prefix}instrument {self.pick(['LIKE', 'ILIKE', 'NOT LIKE'])} '{self.pick(['A%', '%B'])}'",
                f"length({prefix}instrument) {self.pick(OPERATORS)} 2",
                f"{prefix}price > 20",
            ]
        )

    def condition(self, prefixes, depth=2):
        form = self.pick(["{0}", "{0}", "({0} AND {1})", "({0} AND {1})", "({0} OR {1})", "NOT ({0})"])
        if not depth or form == "{0}":
            return self.comparison(self.pick(prefixes))
        return form.format(self.condition(prefixes, depth - 1), self.condition(prefixes, depth - 1))

    def query(self):
        join = self.pick(["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN", "ASOF JOIN", "ASOF LEFT JOIN"])
        keys = self.pick([["instrument"], ["instrument", "date"], ["date", "source_id"]])
        on = " AND ".join(f"t.{key} = u.{key}" for key in keys)
        alone = self.condition(["", "t."])
        return self.pick(
            [
                f"SELECT unix_ns, instrument FROM trades AS t WHERE {alone}",
                f"SELECT count(*), sum(price) FROM trades AS t WHERE {alone}",
                f"SELECT count(*), (SELECT count(*) FROM trades WHERE {self.condition([''])}) "
                f"FROM trades AS t WHERE {alone}",
                f"SELECT count(*), sum(t.price), sum(u.seq)::BIGINT FROM trades AS t {join} trades AS u "
                f"ON {on} AND t.unix_ns > u.unix_ns WHERE {self.condition(['t.', 'u.'])}",
            ]
        )


def outcome(run, query):
    try:
        return sorted(map(repr, run(query)))
    except (duckdb.Error, QueryError):
        return None


@pytest.mark.slow
def test_generated_queries_give_their_unpruned_answers(lake):
    offsets = [day * 24 * HOUR_NS + ns for day in range(5) for ns in (-1, 0, 500, 1000, 21 * HOUR_NS)]
    times = pa.array([FIRST_NS + offset for offset in sorted(offsets)], pa.timestamp("ns", "UTC"))
    for number, symbol in enumerate(SYMBOLS):
        trades = pa.table({"ts": times, "price": range(number, number + 25), "size": [1] * 25})
        zone = "Europe/Moscow" if number % 2 else "UTC"
        lake.write(trades, ReadOptions(instrument=symbol, timezone=zone), source=symbol)
    plain = duckdb.connect()
    plain.register("all_rows", lake.sql("FROM trades").to_arrow())
    plain.execute("SET TimeZone = 'UTC'; CREATE TABLE trades AS FROM all_rows")

    maker = QueryMaker(seed=1)
    answered = 0
    for _ in range(2000):
        query = maker.query()
        expected = outcome(lambda text: plain.execute(text).fetchall(), query)
        if expected is not None:
            assert outcome(lambda text: rows(lake, text), query) == expected, query
            answered += 1
    assert answered > 1800
