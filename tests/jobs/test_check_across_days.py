"""The findings of `check` that compare one day with another: price jumps and missing days."""

import json

import pandas as pd
import pytest

from ingest import ReadOptions, UsageError
from tests.support.helpers import quietly

NAN = float("nan")


def write_closes(lake, source, days, closes, **options):
    """Write daily bars on some days of January 2024."""
    frame = pd.DataFrame({"ts": [pd.Timestamp(2024, 1, day) for day in days], "instrument": "A"})
    frame = frame.assign(open=closes, high=closes, low=closes, close=closes, volume=1)
    quietly(lake.write, frame, ReadOptions(timeframe="1d"), source=source, **options)


def jump_days(lake, **narrowing):
    return [finding.date.day for finding in lake.check(**narrowing).quality if finding.kind == "price jump"]


@pytest.fixture(params=[2_000_000, 1], ids=["one part", "a part for each source"])
def any_parts(request, monkeypatch):
    monkeypatch.setattr("ingest.jobs.check.job.ROWS_AT_ONCE", request.param)


@pytest.mark.parametrize(
    ("closes", "days"),
    [
        ([100, 51, 150, 100, 25.5, 255, 37], [2, 3, 4, 5, 6, 7]),
        ([100, 60, 150, 110, 31], []),
        ([100, 0, 100, -25, 100, NAN, 100], []),
        ([100, NAN, 50], [3]),
        ([0.002, 0.003, 0.001, 0.005, 0.01, 0.02], []),
        ([0.002, 0.02, 0.2, 0.00002134, 0.00001071], [2, 3, 4, 5]),
        ([2, 1], [2]),
    ],
)
def test_a_jump_is_a_factor_near_a_splits_or_over_four(lake, closes, days):
    write_closes(lake, "a", range(1, len(closes) + 1), closes)
    assert jump_days(lake) == days


def test_a_jump_shows_between_sources_and_on_the_first_day_that_is_checked(lake, any_parts):
    write_closes(lake, "a", [4, 5], [100.0, 100.0])
    write_closes(lake, "b", [8, 9], [50.0, 50.0])
    assert (
        jump_days(lake)
        == jump_days(lake, start="2024-01-08")
        == jump_days(lake, start="2024-01-07 12:00")
        == [8]
    )
    assert jump_days(lake, start="2024-01-09") == jump_days(lake, end="2024-01-05") == []


@pytest.mark.parametrize(("rule", "days"), [("keep", [5]), ("newest", [3, 5])])
def test_overlapping_sources_are_compared_with_themselves_unless_one_is_hidden(lake, any_parts, rule, days):
    write_closes(lake, "raw", [1, 2, 3, 4], [100.0] * 4)
    write_closes(lake, "adjusted", [3, 4, 5], [25.0, 25.0, 12.5], on_overlap=rule)
    assert jump_days(lake) == days


def test_the_close_of_trades_is_the_days_last_whichever_source_has_it(lake, any_parts):
    sources = {
        "morning": {"2024-01-02 10:00": 10.0},
        "night": {"2024-01-02 23:00": 100.0, "2024-01-03 01:00": 100.0},
        "next day": {"2024-01-03 10:00": 70.0, "2024-01-03 11:00": 50.0},
    }
    for source, prices in sources.items():
        trades = pd.DataFrame({"ts": pd.to_datetime(list(prices)), "price": prices.values()})
        lake.write(trades.assign(instrument="A", size=1), source=source)
    (finding,) = lake.check().quality
    assert (finding.date.day, finding.detail) == (3, "the close goes from 100 to 50, a factor of 2.00")


@pytest.mark.slow
def test_with_a_calendar_only_trading_days_are_missing(lake, ticklake):
    pytest.importorskip("exchange_calendars")
    write_closes(lake, "a", [11, 17, 18], [1.0] * 3)  # The 15th was Martin Luther King Day.
    assert [(finding.kind, finding.count) for finding in lake.check().quality] == [("missing weekdays", 3)]
    (finding,) = json.loads(ticklake("check", "--calendar", "XNYS", "--json").out)["quality"]
    assert (finding["kind"], finding["date"], finding["count"]) == ("missing trading days", "2024-01-12", 2)
    assert lake.check(calendar="XNYS", start="2024-01-17").quality == []
    with pytest.raises(UsageError, match="Did you mean"):
        lake.check(calendar="XNYSE")
