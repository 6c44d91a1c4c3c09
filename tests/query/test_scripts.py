"""Planning the statements of a script changes nothing that the user can see."""

import gc

import numpy as np
import pandas as pd
import pytest

from ingest import Lake, QueryError
from tests.support.frozen import frozen_lake
from tests.support.helpers import rows, value

COUNT = "SELECT count(*) FROM trades"
OF_A = "FROM trades WHERE instrument = 'A'"


@pytest.fixture
def six_trades(lake):
    """A trade of A and one of B on each of three days, and quotes of the symbol 7203."""
    days = pd.date_range("2024-01-01 10:00", periods=3)
    trades = [pd.DataFrame({"ts": days, "instrument": name, "price": 1.0, "size": 1.0}) for name in "AB"]
    lake.write(pd.concat(trades), source="trades")
    quotes = pd.DataFrame({"ts": days, "instrument": "7203", "bid_price": 1.0, "ask_price": 2.0})
    lake.write(quotes, source="quotes")
    return lake


@pytest.mark.parametrize(
    "script",
    [
        f"CREATE VIEW mine AS FROM trades; WITH mine AS (FROM mine) "
        f"SELECT max((SELECT count(*) FROM mine)) {OF_A}",
        f'CREATE VIEW "my.view" AS FROM trades; SELECT max((SELECT count(*) FROM "my.view")) {OF_A}',
        f"CREATE MACRO _total() AS ({COUNT}); SELECT max(_total()) {OF_A}",
    ],
)
def test_a_view_or_macro_of_the_user_sees_every_row_whatever_its_name(six_trades, script):
    assert value(six_trades, script) == 6


def test_with_a_collation_a_join_finds_instruments_that_are_spelled_otherwise(lake):
    trades = pd.DataFrame({"ts": pd.Timestamp("2024-01-01"), "instrument": ["A", "a"], "price": 1, "size": 1})
    lake.write(trades, source="trades")
    query = f"{COUNT} AS t JOIN trades USING (instrument) WHERE t.instrument COLLATE C = 'A'"
    assert value(lake, f"SET default_collation = 'nocase'; {query}") == 2


@pytest.mark.parametrize(
    ("query", "count"),
    [
        (f"{COUNT} WHERE unix_ns < 99999999999999999999", 6),
        ("SELECT count(*) FROM quotes WHERE instrument::INTEGER = 7203", 3),
    ],
)
def test_what_the_planner_cannot_evaluate_leaves_a_transaction_alive(six_trades, query, count):
    assert value(six_trades, f"BEGIN; {query}") == count


def test_a_condition_that_fails_on_an_instrument_still_fails(six_trades):
    with pytest.raises(QueryError, match="Could not convert"):
        rows(six_trades, "SELECT price FROM trades WHERE instrument::INTEGER = 7203")


@pytest.mark.parametrize("database", ["side.db", ":memory:"])
def test_a_transaction_on_an_attached_database_is_committed(six_trades, database):
    script = f"ATTACH '{database}' AS side; BEGIN; CREATE TABLE side.kept AS FROM trades; COMMIT"
    assert value(six_trades, f"{script}; SELECT count(*) FROM side.kept") == 6


@pytest.mark.parametrize("setting", ["USE mine", "SET schema = 'mine'", "SET search_path = 'mine'"])
def test_a_table_in_the_search_path_hides_the_view_of_its_name(six_trades, setting):
    script = f"CREATE SCHEMA mine; CREATE TABLE mine.trades AS SELECT 1; SELECT 1; {setting}; {COUNT}"
    assert value(six_trades, script) == 1


@pytest.mark.parametrize(
    "start",
    [
        "SET VARIABLE symbol = (SELECT min(instrument) FROM instruments WHERE instrument >= 'A')",
        "CREATE TABLE kept AS SELECT 'A'; SET VARIABLE symbol = (FROM kept)",
    ],
)
def test_explain_counts_every_file_after_a_setting_that_it_cannot_work_out(six_trades, start):
    script = f"{start}; {COUNT} WHERE instrument = getvariable('symbol')"
    assert value(six_trades, script) == 3
    assert six_trades.explain(script).startswith("trades: 6 of 6 files")


def test_explain_knows_what_earlier_statements_create(six_trades):
    join = f"{COUNT}, kept WHERE date = '2024-01-02'"
    assert six_trades.explain(f"CREATE TABLE kept AS SELECT 1; {join}").startswith("trades: 2 of 6 files")
    assert six_trades.explain(f"CREATE VIEW kept AS SELECT 1; {join}").startswith("trades: 6 of 6 files")


def test_explain_finds_a_view_that_is_not_spelled_and_reports_one_that_is_misspelled(six_trades):
    assert six_trades.explain("FROM query('FROM tra' || 'des')").startswith("trades: 6 of 6 files")
    with pytest.raises(QueryError, match="Did you mean 'trades'"):
        six_trades.explain("FROM tradez")


def test_a_number_from_a_data_frame_is_a_parameter(six_trades):
    last_ns = six_trades.sql("FROM trades").to_pandas()["unix_ns"].max()
    query = "SELECT count(*) AS n FROM trades WHERE unix_ns = $last AND seq IN $seqs"
    parameters = {"last": last_ns, "seqs": list(np.arange(9))}
    assert six_trades.sql(query, parameters).to_list() == [{"n": 2}]
    assert six_trades.explain(query, parameters).startswith("trades: 2 of 6 files")


def test_a_cursor_finds_the_sources_of_merged_files_after_its_connection_has_gone():
    frozen_lake("version-3")
    cursor = Lake("lake").connect(instrument="MERGED").cursor()
    gc.collect()
    assert cursor.execute("SELECT count(DISTINCT source_id) FROM trades").fetchall() == [(5,)]
