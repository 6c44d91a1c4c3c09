"""Charts of awkward data: bars off the clock, few candles, weekends, and trades beyond the book."""

import datetime as dt
import io
import itertools

import pyarrow as pa
import pytest

from ingest import Lake, QueryError, ReadOptions, TicklakeWarning, UsageError
from ingest.formats import make_samples
from tests.support.helpers import ingested, rows, value

MONDAY = dt.datetime(2024, 3, 4, tzinfo=dt.UTC)
MINUTE = dt.timedelta(minutes=1)
HOUR = dt.timedelta(hours=1)
DAY = dt.timedelta(days=1)


def lake_with_bars(times, timeframe):
    """Return a lake in which the instrument A has a bar at each time. Every price and volume is 10."""
    prices = {name: [10.0] * len(times) for name in ("open", "high", "low", "close", "volume")}
    lake = Lake("lake")
    lake.write(pa.table({"ts": times} | prices), ReadOptions(instrument="A", timeframe=timeframe), source="a")
    return lake


def every(step, count, start=MONDAY):
    return [start + n * step for n in range(count)]


def new_york_hours(days):
    """Return the starts of hourly bars from 09:30 New York winter time, on each weekday of so many days."""
    weekdays = [day for day in every(DAY, days) if day.weekday() < 5]
    return [time for day in weekdays for time in every(HOUR, 7, start=day + 14.5 * HOUR)]


def total_volume(figure):
    return sum(bar.get_height() for bar in figure.axes[-1].patches)


def tick_positions_by_label(figure):
    axes = figure.axes[-1]
    labels = [label.get_text() for label in axes.get_xticklabels()]
    return dict(zip(labels, axes.get_xticks(), strict=True))


def gap_positions(figure):
    dotted_lines = figure.axes[-1].collections[-1].get_segments()
    return [x for (x, _bottom), _top in dotted_lines]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """A lake of the demo's QSH files, which have trades and a book."""
    folder = tmp_path_factory.mktemp("demo")
    make_samples(folder / "in")
    return ingested(folder / "in/qsh", lake=folder / "lake")


@pytest.mark.parametrize(
    ("times", "timeframe", "timezone", "width"),
    [
        (new_york_hours(14), "1h", None, "1h"),
        (new_york_hours(14), "1h", "America/New_York", "1h"),
        (new_york_hours(35), "1h", "America/New_York", "1d"),
        (every(HOUR, 300, MONDAY + HOUR / 2), "1h", None, "1d"),
        (every(HOUR, 100), "1h", "Asia/Kolkata", "1h"),
        (every(7 * DAY, 400), "1w", None, "5w"),
        (every(5 * HOUR, 6000), "5h", None, "25d"),
    ],
)
def test_the_default_width_is_one_that_the_bars_fit(times, timeframe, timezone, width):
    figure = lake_with_bars(times, timeframe).plot("A", timezone=timezone)
    assert figure.get_suptitle() == f"A: {width} candles of trade bars"
    assert total_volume(figure) == 10 * len(times)


def test_bars_that_fit_no_day_of_the_zone_are_cut_in_utc_unless_the_width_was_asked_for():
    lake = lake_with_bars(every(HOUR, 400), "1h")
    with pytest.warns(TicklakeWarning, match="cut as in UTC"):
        assert total_volume(lake.plot("A", timezone="Asia/Kolkata")) == 4000
    with pytest.raises(QueryError, match="reaches past the end of a 4h bar"):
        lake.plot("A", timezone="Asia/Kolkata", timeframe="4h")


def test_a_width_that_the_bars_do_not_add_up_to_is_refused():
    with pytest.raises(QueryError, match="1w bars make no 1mo candles"):
        lake_with_bars(every(7 * DAY, 9), "1w").plot("A", timeframe="1mo")


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 3, 4, 11, 19])
@pytest.mark.parametrize(("step", "timeframe"), [(DAY, "1d"), (4 * HOUR, "4h"), (7 * MINUTE, "7m")])
def test_time_labels_do_not_touch(count, step, timeframe):
    figure = lake_with_bars(every(step, count, MONDAY + 5 * step), timeframe).plot("A")
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[-1].get_xticklabels()]
    assert boxes
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_ticks_are_round_and_stand_where_their_time_is():
    positions = tick_positions_by_label(lake_with_bars(every(7 * MINUTE, 40), "7m").plot("A"))
    assert list(positions)[:3] == ["00:00\n2024-03-04", "00:30", "01:00"]
    assert list(positions.values()) == pytest.approx([30 * n / 7 for n in range(10)])


@pytest.mark.parametrize(
    ("days_a_week", "missing", "marked"), [(7, {12, 13, 20}, [11.5, 17.5]), (5, {9}, [6.5])]
)
def test_a_missing_weekend_is_a_gap_only_if_the_market_trades_then(days_a_week, missing, marked):
    days = [day for n, day in enumerate(every(DAY, 42)) if day.weekday() < days_a_week and n not in missing]
    lake = lake_with_bars([*days, MONDAY + 42 * DAY, MONDAY + 43 * DAY], "1d")
    assert gap_positions(lake.plot("A")) == marked
    (legend,) = lake.plot("A", kind="calendar").legends
    _with_data, without_data, *_weekend = legend.get_texts()
    assert without_data.get_text().endswith(f"day with none ({len(missing)})")


@pytest.mark.slow
def test_with_a_calendar_a_holiday_is_not_a_missing_day():
    pytest.importorskip("exchange_calendars")
    good_friday = MONDAY + 25 * DAY
    without_data = (MONDAY + 2 * DAY, good_friday)
    lake = lake_with_bars(
        [day for day in every(DAY, 30) if day.weekday() < 5 and day not in without_data], "1d"
    )
    (legend,) = lake.plot("A", kind="calendar", calendar="XNYS").legends
    assert [text.get_text() for text in legend.get_texts()[1:]] == [
        "XNYS trading day with none (1)",
        "closed",
    ]


def test_one_working_saturday_does_not_make_every_weekend_a_gap():
    working_saturday = MONDAY + 12 * DAY
    days = [day for day in every(DAY, 40) if day.weekday() < 5 or day == working_saturday]
    assert gap_positions(lake_with_bars(days, "1d").plot("A")) == []


@pytest.mark.slow
def test_several_instruments_and_an_open_file_are_refused(demo):
    with pytest.raises(UsageError, match="one instrument, and was given 'A', 'DEMO'"):
        demo.plot(["DEMO", "A"])
    with pytest.raises(UsageError, match="path or URL is needed here, not BytesIO"):
        demo.plot("DEMO", io.BytesIO())


@pytest.mark.slow
def test_trades_after_the_last_book_have_a_place_of_their_own(demo):
    axes = demo.plot("DEMO", kind="depth", timeframe="1h").axes[0]
    book_count = value(demo, "SELECT count(*) FROM books('DEMO', '1h')")
    last_hour = """SELECT sum(price * size) / sum(size) FROM trades
                   WHERE instrument = 'DEMO' AND ts_recv > (SELECT max(ts) FROM books('DEMO', '1h'))
                   GROUP BY side ORDER BY side"""
    _heat_map, buys, sells, *_others = axes.collections
    marks = [*buys.get_offsets(), *sells.get_offsets()]
    prices_after_the_books = [price for column, price in marks if column == book_count]
    assert prices_after_the_books == pytest.approx([price for (price,) in rows(demo, last_hour)])
    assert len(prices_after_the_books) == 2
    _left, right = axes.get_xlim()
    assert right > book_count


@pytest.mark.slow
def test_a_range_with_no_whole_interval_says_so_and_by_default_gets_a_narrower_one(demo):
    span = {"kind": "depth", "start": "2024-03-04T10:00:00.2", "end": "2024-03-04T10:00:00.8"}
    with pytest.raises(QueryError, match="each whole 1s, and none falls in the time recorded"):
        demo.plot("DEMO", timeframe="1s", **span)
    figure = demo.plot("DEMO", **span)
    assert "every 100ms" in figure.get_suptitle()
    assert figure.axes[0].get_xticklabels()[0].get_text() == "10:00:00.200\n2024-03-04"
