"""ohlcv(), books() and the exports of a book, held to small models on random data."""

import datetime as dt
import random
from collections import defaultdict
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest

from ingest import ReadOptions, WriteOptions, open_file, write_file
from tests.support.book_model import books_of, modelled_book, random_depth, random_log
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import ADD, BUY, START, deals, ordlog, quotes
from tests.support.builders.stchx import stchx
from tests.support.helpers import DAY, ingested, put, quietly, rows, view_of

UTC = dt.UTC
NEW_YORK = "America/New_York"
SECONDS = {"30m": 1800, "1h": 3600, "4h": 14_400, "7h": 25_200, "1d": DAY, "1w": 7 * DAY, "1mo": 30 * DAY}


class Piece(NamedTuple):
    """A trade, which has no length, or a flat bar. Its size is 1."""

    second: int
    length: int
    price: float


def at(second):
    return dt.datetime.fromtimestamp(second, UTC)


def modelled_bars(pieces, width, zone, opens, prefer):
    """Return the ts, date, open, high, low, close and volume of each bar that some pieces make."""
    has_sessions = zone or opens
    opening = dt.time.fromisoformat(opens or "00:00")

    def session_start(day):
        opening_day = day - dt.timedelta(days=1) if opening.hour >= 12 else day
        return int(dt.datetime.combine(opening_day, opening, ZoneInfo(zone or "UTC")).timestamp())

    # The kind of piece with the lowest rank is the best.
    rank_of_trades = 0 if prefer == "trades" else 10**9
    usable = [piece for piece in sorted(pieces) if not piece[1] or SECONDS[width] % piece[1] == 0]
    stretches = defaultdict(list)
    for second, length, _ in usable:
        if length != DAY:
            stretches[length or rank_of_trades, second // DAY] += [second, second + (length or 1)]

    def day_of(second, length):
        date = at(second).date()
        if length == DAY:
            return date
        near_days = [date + dt.timedelta(days=step) for step in (2, 1, 0, -1, -2)]
        return next(near for near in near_days if session_start(near) <= second)

    def is_covered(second, length, rank):
        return length != DAY and any(
            better < rank and min(times) < second + (length or 1) and second < max(times)
            for (better, _), times in stretches.items()
        )

    uncovered = [
        (second, length or rank_of_trades, day_of(second, length), price)
        for second, length, price in usable
        if not is_covered(second, length, length or rank_of_trades)
    ]
    daily = {day: second for second, rank, day, _ in uncovered if rank == DAY}
    dailies_open_sessions = any(second == session_start(day) for day, second in daily.items())
    on_their_date = {(rank, day) for second, rank, day, _ in uncovered if day == at(second).date()}

    def contested_day(second, rank, day):
        date = at(second).date()
        return date if (rank, date) in on_their_date and not dailies_open_sessions else day

    best = defaultdict(lambda: 10**9)
    for second, rank, day, _ in uncovered:
        best[contested_day(second, rank, day)] = min(best[contested_day(second, rank, day)], rank)

    starts = defaultdict(list)
    prices = defaultdict(list)
    for second, rank, day, price in uncovered:
        if (rank == DAY) == (best[contested_day(second, rank, day)] == DAY):
            if SECONDS[width] < DAY:
                date = day
                origin = session_start(day) if has_sessions else 0
                stamp = second - (second - origin) % SECONDS[width]
            else:
                date = {"1d": day, "1w": day - dt.timedelta(day.weekday()), "1mo": day.replace(day=1)}[width]
                stamp = max(session_start(date), second) if rank == SECONDS[width] else session_start(date)
            key = stamp if SECONDS[width] < DAY else date
            starts[key].append((at(stamp), date))
            prices[key].append(price)
    return [
        (*min(starts[key]), bar[0], max(bar), min(bar), bar[-1], len(bar))
        for key, bar in sorted(prices.items())
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_ohlcv_agrees_with_the_model_across_zones_clock_changes_and_sources(seed):
    chance = random.Random(seed)
    pieces = []
    before_a_clock_change = "2024-10-25T00:00Z" if seed % 2 else "2024-03-06T00:00Z"
    first = int(dt.datetime.fromisoformat(before_a_clock_change).timestamp())
    for length, count in ((0, 14), (1800, 25), (DAY, 7)):
        seconds = sorted(chance.sample(range(first, first + 12 * DAY, length or 600), count))
        series = [Piece(second, length, float(chance.randint(1, 99))) for second in seconds]
        pieces += series
        if length:
            records = [(second, *[price] * 4, 1) for second, _, price in series]
            put(f"in/{length}", stchx(records, b"A", b"1d" if length == DAY else b"30m"))
        else:
            trades = [
                {"ts": at(second), "instrument": "A", "price": price, "size": 1}
                for second, _, price in series
            ]
            write_file("in/t.ute", pa.Table.from_pylist(trades))
    lake = ingested("in")
    columns = "ts, date, open, high, low, close, volume"
    for _ in range(10):
        zone = chance.choice([None, NEW_YORK, "Europe/London", "Australia/Lord_Howe"])
        asked = [
            chance.choice([*SECONDS]),
            zone,
            chance.choice([None, "09:30", "17:00"]),
            chance.choice(["trades", "bars"]),
        ]
        query = f"SELECT {columns} FROM ohlcv('A', ?, timezone := ?, opens := ?, prefer := ?)"
        assert quietly(rows, lake, query, parameters=asked) == modelled_bars(pieces, *asked), asked


def recordings(seed, kind):
    """Return a lake with two recordings on one day and one on the next, and the changes of each."""
    chance = random.Random(seed)
    files = [kind(chance, START + later) for later in (0, 90_000, DAY * 1000)]
    paths = [put(f"{number}.qsh", data) for number, (data, _) in enumerate(files)]
    return ingested(paths), [changes for _, changes in files]


@pytest.mark.parametrize("kind", [random_depth, random_log])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_books_book_and_a_plain_replay_agree_with_the_model(seed, kind):
    lake, sources = recordings(seed, kind)
    days = [(sources[0][0].ms, sources[1][-1].ms), (sources[2][0].ms, sources[2][-1].ms)]
    every = [700, 1000, 3000][seed]
    moments = [ms for first, last in days for ms in range(-(-first // every) * every, last + 1, every)]
    assert books_of(lake, every) == {ms: modelled_book(sources, ms) for ms in moments}
    best = books_of(lake, every, 1, start=at(moments[5] / 1000), end="2024-03-04")
    assert list(best) == [ms for ms in moments[5:] if ms <= days[0][1]]
    for ms in random.Random(seed).sample(list(best), 3):
        book = rows(lake, "SELECT side, price, size, level FROM book('A', ?)", parameters=[at(ms / 1000)])
        assert [level[:3] for level in book] == modelled_book(sources, ms)
        assert [level[:3] for level in book if level[3] == 1] == best[ms]
    if kind is random_depth:
        replayed = {(side, price): size for side, price, size in view_of("2.qsh", "depth", "side price size")}
        assert {(*key, size) for key, size in replayed.items() if size} == set(
            modelled_book(sources, days[1][1])
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [random_depth, random_log])
@pytest.mark.parametrize("levels", [1, 2, 3])
def test_the_best_levels_of_a_fine_grid_are_the_models(kind, levels):
    lake, sources = recordings(levels, kind)
    books = books_of(lake, 20, levels)
    assert len(books) > 2000
    for ms, book in books.items():
        whole = modelled_book(sources, ms)
        bids = [level for level in whole if level.side == "bid"]
        asks = [level for level in whole if level.side == "ask"]
        assert book == bids[:levels] + asks[:levels]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name"), [(random_depth, "o.ute"), (random_depth, "o.qsh"), (random_log, "o.qsh")]
)
@pytest.mark.parametrize("seed", range(4))
def test_an_export_keeps_the_book_however_it_is_cut(seed, kind, name):
    lake, sources = recordings(seed, kind)
    start = [None, START + 9000, START + 100_000, START + 3000][seed]
    view = "depth" if kind is random_depth else "orders"
    assert lake.export(name, view=view, start=start and at(start / 1000)).losses == []
    again = ingested(name, lake="again")
    books = books_of(again)
    assert start is None or books.get(start, []) == modelled_book(sources, start)
    assert books == {ms: modelled_book(sources, ms) for ms in books}
    assert "negative levels" not in {finding.kind for finding in again.check().quality}


def test_the_orders_that_open_a_cut_log_are_one_transaction():
    lake, _ = recordings(0, random_log)
    start = START + 15_001
    lake.export("o.qsh", view="orders", start=at(start / 1000))
    opening = f"SELECT is_end_of_transaction FROM qsh_ordlog WHERE epoch_ms(ts) = {start} ORDER BY seq"
    *others, last = rows(ingested("o.qsh", lake="again"), opening)
    assert set(others) == {(False,)}
    assert last == (True,)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["o.ute", "o.qsh"])
def test_the_book_goes_to_a_newer_source_and_back_in_queries_and_exports(lake, name):
    chance = random.Random(0)
    old, changes = random_depth(chance, START)
    lake.ingest(put("old.qsh", old))
    lake.ingest(
        put("new.qsh", quotes((0, [(50, -1)]), (3000, [(60, 1)]), code="x:A::1:1", start=START + 5000)),
        on_overlap="newest",
    )
    expected = {ms: modelled_book([changes], ms) for ms in books_of(lake)}
    for ms in (5000, 6000, 7000):
        expected[START + ms] = [("bid", 50, 1)]
    expected[START + 8000] = [("bid", 50, 1), ("ask", 60, 1)]
    lake.export(name, view="depth")
    assert books_of(lake) == books_of(ingested(name, lake="again")) == expected


@pytest.mark.parametrize("name", ["o.qsh", "o.ute"])
def test_a_locked_level_and_the_removal_of_none_are_no_loss(name):
    changes = [("bid", 100, 5), ("ask", 100, 7), ("ask", 100, 0), ("ask", 101, 0), (None, 100, 0)]
    depth = [
        {"ts": at(DAY + second), "instrument": "A", "side": side, "price": price, "size": size}
        for second, (side, price, size) in enumerate(changes)
    ]
    write_file(name, pa.Table.from_pylist(depth))
    assert list(books_of(ingested(name)).values())[-1] == [("bid", 100, 5)]


def read_back(report):
    """Return the rows of an export, read in the zone that its notes name."""
    zones = [note.rpartition("--timezone ")[2] for note in report.notes if "--timezone" in note]
    return open_file(report.path, ReadOptions(timezone=zones[0] if zones else None)).read().to_list()


@pytest.mark.parametrize("format", ["metastock", "stchx", "ute"])
@pytest.mark.parametrize("stored_in", ["UTC", NEW_YORK, "Australia/Sydney"])
@pytest.mark.slow
def test_a_daily_bar_keeps_its_date_and_instant_through_any_export(format, stored_in):
    midnights = [dt.datetime(2024, 3, day, tzinfo=ZoneInfo(stored_in)) for day in (8, 11)]
    data = stchx([(int(midnight.timestamp()), 1, 1, 1, 1, 1) for midnight in midnights], timeframe=b"1d")
    lake = ingested(put("a", data), ReadOptions(timezone=stored_in))
    for zone in (None, NEW_YORK, "Asia/Tokyo"):
        report = lake.export(f"{str(zone)[:3]}/o", WriteOptions(timezone=zone), format=format)
        assert [(bar["ts"], bar["date"]) for bar in read_back(report)] == [
            (midnight, midnight.date()) for midnight in midnights
        ]


@pytest.mark.parametrize("format", ["metastock", "stchx", "ute"])
def test_an_evening_sessions_daily_bar_keeps_its_date(format):
    lake = ingested(put("a.qsh", deals((10, 1, 100, 1), (15 * 3_600_000, 1, 200, 1))))
    report = lake.export("o", WriteOptions(timezone=NEW_YORK), format=format, timeframe="1d", opens="17:00")
    assert [(bar["date"].day, bar["close"]) for bar in read_back(report)] == [(4, 1), (5, 2)]


@pytest.mark.parametrize(("name", "zone"), [("o.qsh", None), ("o.qsh", NEW_YORK), ("run", NEW_YORK)])
def test_following_an_exports_note_gives_the_same_instants(name, zone):
    if name == "o.qsh":
        source = put("a.qsh", ordlog((0, ADD | BUY, 1, 1, 1)))
    else:
        source = put("S/2024-03-04.qrsdp", qrsdp(events(1)))
    lake = ingested(source, ReadOptions(timezone="Asia/Tokyo"))
    report = lake.export(name, WriteOptions(timezone=zone), format="qrsdp" if name == "run" else None)
    assert [(row["ts"],) for row in read_back(report)] == rows(lake, "SELECT ts FROM orders")


@pytest.mark.parametrize(
    ("start", "end", "cut"), [("00:30", "01:59", 1), ("00:30", "02:00", 2), ("01:00", "01:59", 0)]
)
def test_an_export_says_when_its_bounds_cut_a_bar(start, end, cut):
    lake = ingested(put("a", stchx([(DAY + 60 * n, 1, 1, 1, 1, 1) for n in range(180)])))
    notes = lake.export("o.stchx", timeframe="1h", start=f"1970-01-02 {start}", end=f"1970-01-02 {end}").notes
    assert [f"cuts {cut} bar" in note for note in notes] == ([True] if cut else [])
