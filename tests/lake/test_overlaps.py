"""The clock on which two sources are compared."""

import random
from itertools import combinations
from typing import NamedTuple

import pandas as pd
import pytest

from ingest import ReadOptions, TicklakeError, TicklakeWarning
from tests.support.helpers import quietly, rows, value

NEW_YORK = "America/New_York"
FIRST_DAY = pd.Timestamp("2023-12-27")  # A week later, bars are in another period's folder.
TEN_O_CLOCK = pd.Timestamp("2024-03-05 10:00", tz="UTC")
LAG = pd.Timedelta("5ms")


def write_daily_bars(lake, source, days, zone, close=1.0, **options):
    times = [FIRST_DAY + pd.Timedelta(days=day) for day in days]
    prices = dict.fromkeys(("open", "high", "low", "close"), close)
    frame = pd.DataFrame({"ts": times, "instrument": "A", **prices, "volume": 100})
    return quietly(lake.write, frame, ReadOptions(timezone=zone, timeframe="1d"), source=source, **options)


def overlapping_pairs(lake):
    return {finding.detail for finding in lake.check().quality if finding.kind == "overlapping sources"}


def test_daily_bars_that_share_only_a_date_overlap_for_every_command(lake):
    write_daily_bars(lake, "utc", [0, 1], "UTC")
    assert not write_daily_bars(lake, "refused", [1, 2], NEW_YORK, on_overlap="fail").ok
    assert "overlaps" in str(write_daily_bars(lake, "kept", [1, 2], NEW_YORK).warnings)
    assert len(overlapping_pairs(lake)) == 1
    with pytest.warns(TicklakeWarning, match="2023-12-28"):
        lake.sql("FROM bars")
    with pytest.raises(TicklakeError, match="--on-overlap newest"):
        lake.export("o.stchx")


def test_daily_bars_of_different_dates_do_not_overlap_at_one_instant(lake):
    write_daily_bars(lake, "east", [2, 3], "Pacific/Kiritimati")
    write_daily_bars(lake, "west", [0, 1], "Pacific/Honolulu", on_overlap="newest")
    assert rows(lake, "SELECT count(DISTINCT ts), count(DISTINCT date) FROM bars") == [(3, 4)]


class Source(NamedTuple):
    """A source in the model. Its rows' times are days for bars, and seconds for quotes."""

    happened: list[int]
    received: list[int] | None
    hides: bool


def times_beside(source, rival):
    return source.received if source.received and rival.received else source.happened


def modelled_rows(sources):
    """Return the source's number and the time of each row that no newer source hides."""
    shown = []
    for number, source in enumerate(sources):
        hiders = [newer for newer in sources[number + 1 :] if newer.hides]
        for row, time in enumerate(source.happened):
            is_hidden = False
            for hider in hiders:
                covered = times_beside(hider, source)
                is_hidden |= covered[0] <= times_beside(source, hider)[row] <= covered[-1]
            if not is_hidden:
                shown.append((number, time))
    return shown


def modelled_overlaps(sources):
    count = 0
    for older, newer in combinations(sources, 2):
        first, second = times_beside(older, newer), times_beside(newer, older)
        count += first[0] <= second[-1] and second[0] <= first[-1]
    return count


@pytest.mark.slow
@pytest.mark.parametrize("view", ["bars", "quotes"])
@pytest.mark.parametrize("seed", range(6))
def test_hidden_rows_and_overlaps_agree_with_the_model(lake, view, seed):
    chance = random.Random(seed)
    sources = []
    for number in range(5):
        first = chance.randrange(12)
        times = list(range(first, first + chance.randint(2, 6)))
        received = None
        hides = seed > 1 and chance.random() < 0.7
        options = {"on_overlap": "newest" if hides else "keep"}
        if view == "bars":
            zone = chance.choice(["UTC", NEW_YORK, "Asia/Tokyo"])
            write_daily_bars(lake, str(number), times, zone, number + 1.0, **options)
        else:
            frame = pd.DataFrame({"ts": TEN_O_CLOCK + pd.to_timedelta(times, "s"), "instrument": "A"})
            frame = frame.assign(bid_price=number + 1.0, ask_price=9.0)
            lag = chance.choice([0, 0, 1, 3, -2])
            if lag:
                received = [time + lag for time in times]
                frame["ts_recv"] = TEN_O_CLOCK + pd.to_timedelta(received, "s")
            quietly(lake.write, frame, source=str(number), **options)
        sources.append(Source(times, received, hides))

    columns = {"bars": "close - 1, date - DATE '2023-12-27'", "quotes": "bid_price - 1, second(ts)"}[view]
    assert quietly(rows, lake, f"SELECT {columns} FROM {view} ORDER BY ALL") == modelled_rows(sources)
    if not any(source.hides for source in sources):
        assert len(overlapping_pairs(lake)) == modelled_overlaps(sources)


def added_orders(times):
    return pd.DataFrame(
        {"ts": times, "instrument": "A", "action": "add", "side": "bid", "price": 1.0, "size": 1}
    ).assign(order_id=range(1, len(times) + 1))


@pytest.mark.parametrize("resting_for", ["3h", "20h"])
def test_the_orders_that_open_a_log_hide_nothing_from_before_it_began(lake, resting_for):
    hours = pd.date_range(end=TEN_O_CLOCK + pd.Timedelta("2h"), periods=30, freq="1h")
    lake.write(added_orders(hours), source="old")
    log = added_orders([TEN_O_CLOCK - pd.Timedelta(resting_for), *hours[-3:]])
    log["ts_recv"] = log["ts"].clip(lower=TEN_O_CLOCK) + LAG
    quietly(lake.write, log, source="log", on_overlap="newest")
    assert value(lake, "SELECT list(ts ORDER BY ts) FROM orders WHERE ts_recv IS NULL") == list(hours[:-3])
    assert value(lake, "SELECT count(ts_recv) FROM orders") == 4
