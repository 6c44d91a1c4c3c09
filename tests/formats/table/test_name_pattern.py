"""A name pattern takes the instrument, timeframe, basis and date from a file's path."""

import re

import pytest

from ingest import FormatError, Lake, ReadOptions, UsageError, convert, open_file
from ingest.formats.table.name_pattern import check_pattern, match_path, suggestion_note

BARS = "date,open,high,low,close\n2024-03-04,1,2,1,2\n2024-03-05,1,2,1,2\n"


@pytest.mark.parametrize(
    ("pattern", "path", "values"),
    [
        ("{instrument}-{timeframe}-*", "/a/BTCUSDT-1m-2024-01.csv.gz", "BTCUSDT 1m"),
        ("{instrument}-{timeframe}-*", "/a/BTC-USD-4h-2024-01-15.csv", "BTC-USD 4h"),
        ("{instrument}-*", "/a/BTCUSDT-trades-2024-01.csv", "BTCUSDT"),
        ("{instrument}_{timeframe}", "/a/EUR_USD_M1.txt", "EUR_USD 1m"),
        ("{instrument}_{timeframe}", "/a/EURUSD_4_Hour.csv", "EURUSD 4h"),
        ("{instrument}{timeframe}", "/a/EURUSD240.csv", "EURUSD 4h"),
        ("{instrument}_Candlestick_{timeframe}_{basis}_*", "/X_Candlestick_1_Hour_ASK_1.csv", "X 1h ask"),
        ("{instrument}_Candlestick_{timeframe}_{basis}_*", "/X_Candlestick_1_M_BID_1.csv", "X 1m bid"),
        ("{timeframe}/{instrument}.csv", "/a/daily/BRK.B.csv", "BRK.B 1d"),
        ("{instrument}/{date}_trade/*", "/a/foo/20240304_trade.zip!/x.csv", "foo 2024-03-04"),
        ("{date}/{instrument}", "/a/2024/03/04/X.csv", "X 2024-03-04"),
        ("cm{date}bhav", "/cm04MAR2024bhav.csv", "2024-03-04"),
    ],
)
def test_fields_are_taken_from_the_end_of_a_path(pattern, path, values):
    assert set(match_path(pattern, path).values()) == set(values.split())


@pytest.mark.parametrize(
    ("pattern", "path", "cause"),
    [
        ("{instrument}-{timeframe}-*", "/a/AAPL.csv", "does not match"),
        ("{instrument}-{timeframe}-*", "/a/BTCUSDT-trades-2024-11-15.csv", "does not match"),
        ("{instrument}_*", "/a/EUR_USD_2024.csv", "EUR or EUR_USD"),
        ("{date}", "/a/04-03-2024.csv", "2024-03-04 or 2024-04-03"),
    ],
)
def test_a_path_must_match_in_just_one_way(pattern, path, cause):
    with pytest.raises(FormatError, match=cause):
        match_path(pattern, path)


@pytest.mark.parametrize("pattern", ["{symbol}", "{instrument"])
def test_a_malformed_pattern_is_refused(pattern):
    with pytest.raises(UsageError):
        check_pattern(pattern)


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("BTCUSDT-1m-2024-01", "BTCUSDT"),
        ("EUR_USD_2024", "EUR_USD"),
        ("20240304_foo_minute_trade", "foo"),
        ("EURUSD_Candlestick_1_Hour_ASK_04.03.2024-04.03.2024", "EURUSD"),
        ("7203_daily", "7203"),
    ],
)
def test_the_suggested_pattern_works(name, symbol):
    pattern = re.search("--name-pattern '(.*)'", suggestion_note(name))[1]
    assert match_path(pattern, f"/a/{name}.csv")["instrument"] == symbol


@pytest.mark.parametrize("name", ["AAPL", "BRK.B", "BTC-USD", "2020.HK", "EUR_USD", "ESH2024"])
def test_a_symbol_gets_no_suggestion(name):
    assert suggestion_note(name) is None


def test_the_same_bytes_give_each_day_and_basis_that_their_paths_name(tmp_path):
    lake = Lake(tmp_path / "lake")
    for name in ("X_20240304_bid", "X_20240304_ask", "X_20240305_bid"):
        (tmp_path / f"{name}.csv").write_text("time,open,high,low,close\n09:30,1,2,1,2\n09:31,1,2,1,2\n")
    for _ in range(2):
        assert lake.ingest(tmp_path / "*.csv", ReadOptions(name_pattern="{instrument}_{date}_{basis}")).ok
        bars = lake.sql("SELECT strftime(ts, '%d %H:%M ') || basis AS bar FROM bars WHERE minute(ts) = 30")
        assert sorted(row["bar"] for row in bars.to_list()) == [
            "04 09:30 ask",
            "04 09:30 bid",
            "05 09:30 bid",
        ]


def test_a_file_that_does_not_match_fails_alone(tmp_path):
    for name in ("A-1d", "B"):
        (tmp_path / f"{name}.csv").write_text(BARS)
    options = ReadOptions(name_pattern="{instrument}-{timeframe}")
    report = Lake(tmp_path / "lake").ingest(tmp_path / "*.csv", options)
    assert not report.ok
    assert report.rows == 2


def test_the_basis_of_a_conversion_stands_in_for_a_missing_one(tmp_path):
    (tmp_path / "A.csv").write_text(BARS)
    convert(tmp_path / "A.csv", tmp_path / "A.ute", basis="bid")
    assert [bar["basis"] for bar in open_file(tmp_path / "A.ute").read("bars").to_list()] == ["bid", "bid"]


@pytest.mark.parametrize(("name", "timeframe"), [("EURUSDH1", "1h"), ("EURUSD1", "1m"), ("EURUSDM5", "5m")])
def test_a_symbol_that_runs_into_a_period_needs_its_length(name, timeframe):
    with pytest.raises(FormatError, match=r"\{instrument:6\}"):
        match_path("{instrument}{timeframe}", f"{name}.csv")
    fields = match_path("{instrument:6}{timeframe}", f"{name}.csv")
    assert fields == {"instrument": "EURUSD", "timeframe": timeframe}
