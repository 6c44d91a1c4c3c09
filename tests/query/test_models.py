"""ohlcv(), books() and the exports of a book, held to small models on random data."""

import datetime as dt
import random
from collections import defaultdict
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest

from ingest import ReadOptions, WriteOptions, open_file, write_file
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import ADD, BUY, CANCELED, END, FLOW_START, SELL, START, deals, ordlog, quotes
from tests.support.builders.stchx import stchx
from tests.support.helpers import DAY, ingested, put, quietly, rows, view_of

UTC, NEW_YORK = dt.UTC, "America/New_York"
SECONDS = {"30m": 1800, "1h": 3600, "4h": 14_400, "7h": 25_200, "1d": DAY, "1w": 7 * DAY, "1mo": 30 * DAY}


def at(second):
    return dt.datetime.fromtimestamp(second, UTC)


def modelled_bars(pieces, width, zone, opens, prefer):
    """Each piece is (second, length, price): a trade has no length, and a bar is flat. All sizes are 1."""
    is_given, local, opening = zone or opens, ZoneInfo(zone or "UTC"), dt.time.fromisoformat(opens or "00:00")

    def start(day):
        return int(dt.datetime.combine(day - dt.timedelta(opening.hour >= 12), opening, local).timestamp())

    days = defaultdict(lambda: defaultdict(list))
    for second, length, price in sorted(pieces):
        near = [at(second).date() + dt.timedelta(step) for step in (2, 1, 0, -1, -2)]
        day = near[2] if length == DAY else next(day for day in near if start(day) <= second)
        if not length or SECONDS[width] % length == 0:
            days[day][length or (0 if prefer == "trades" else 10**9)].append((second, price))
    bars = defaultdict(list)
    for day, kinds in sorted(days.items()):
        for second, price in kinds[min(kinds)]:
            if SECONDS[width] < DAY:
                bars[second - (second - (start(day) if is_given else 0)) % SECONDS[width]].append(
                    (day, price)
                )
            else:
                first = {"1d": day, "1w": day - dt.timedelta(day.weekday()), "1mo": day.replace(day=1)}[width]
                stamp = max(start(first), second) if min(kinds) == SECONDS[width] else start(first)
                bars[stamp].append((first, price))
    found = [(second, own[0][0], [price for _, price in own]) for second, own in sorted(bars.items())]
    return [(at(second), day, p[0], max(p), min(p), p[-1], len(p)) for second, day, p in found]


@pytest.mark.parametrize("seed", range(4))
def test_ohlcv_agrees_with_the_model_across_zones_clock_changes_and_sources(seed):
    chance, pieces = random.Random(seed), []
    first = int(dt.datetime(2024, *[(3, 6), (10, 25)][seed % 2], tzinfo=UTC).timestamp())
    for length, count in ((0, 14), (1800, 25), (DAY, 7)):
        seconds = sorted(chance.sample(range(first, first + 12 * DAY, length or 600), count))
        own = [(second, length, float(chance.randint(1, 99))) for second in seconds]
        pieces += own
        if length:
            records = [(second, *[price] * 4, 1) for second, _, price in own]
            put(f"in/{length}", stchx(records, b"A", b"1d" if length == DAY else b"30m"))
        else:
            trades = [
                {"ts": at(second), "instrument": "A", "price": price, "size": 1} for second, _, price in own
            ]
            write_file("in/t.ute", pa.Table.from_pylist(trades))
    lake, columns = ingested("in"), "ts, date, open, high, low, close, volume"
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


def random_depth(chance, start):
    """The file, and its changes as (ms, restarts, key, side, price, size, is added)."""
    frames, changes, now = [], [], start
    for _ in range(25):
        now += (gap := chance.choice([0, 300, 700, 1000, 2500]))
        levels = [
            (chance.randint(95, 104), chance.choice([0, 0, -3, -1, 2, 4]))
            for _ in range(chance.randint(1, 3))
        ]
        frames.append((gap, levels))
        changes += [(now, False, p, "ask" if size > 0 else "bid", p, abs(size), False) for p, size in levels]
    return quotes(*frames, code="x:A::1:1", start=start), changes


def random_log(chance, start):
    frames, changes, resting, now = [], [], {}, start
    for number in range(1, 41):
        now += (gap := chance.choice([0, 300, 1000, 1500]))
        if restarts := chance.random() < 0.05:
            resting.clear()
        if resting and chance.random() < 0.4:
            side, price, left = resting.pop(order := chance.choice(sorted(resting)))
            action, amount = CANCELED, chance.randint(1, left)
            resting |= {order: (side, price, left - amount)} if amount < left else {}
        else:
            side = chance.choice([BUY, SELL])
            price, amount, order, action = (
                100 + (1 if side == SELL else -1) * chance.randint(1, 4),
                3,
                number,
                ADD,
            )
            resting[order] = side, price, amount
        frames.append((gap, action | side | END | FLOW_START * restarts, order, price, amount))
        name = "bid" if side == BUY else "ask"
        changes.append(
            (now, restarts, (name, price), name, price, amount if action == ADD else -amount, True)
        )
    return ordlog(*frames, code="x:A::1:1", start=start), changes


def modelled_book(sources, ms):
    """Bids and then asks, best first, of the last source to have begun."""
    levels = {}
    for when, restarts, key, side, price, size, adds in max(
        (s for s in sources if s[0][0] <= ms), default=[]
    ):
        if when <= ms:
            levels = {} if restarts else levels
            levels[key] = side, price, size + (levels.get(key, [0] * 3)[2] if adds else 0)
    resting = [level for level in levels.values() if level[2] > 0]
    return sorted(resting, key=lambda level: (level[0] == "ask", level[1] * (1 if level[0] == "ask" else -1)))


def recordings(seed, kind):
    """Two on one day, and one on the next."""
    chance = random.Random(seed)
    made = [kind(chance, START + later) for later in (0, 90_000, DAY * 1000)]
    return ingested([put(f"{n}.qsh", data) for n, (data, _) in enumerate(made)]), [own for _, own in made]


def books_of(lake, every=1000, levels=99, **narrowing):
    query = (
        f"SELECT epoch_ms(ts), * EXCLUDE (ts, instrument) FROM books('A', '{every} ms', levels := {levels})"
    )
    return {
        ms: [("bid", *level) for level in zip(*lists[:2], strict=True)]
        + [("ask", *level) for level in zip(*lists[2:], strict=True)]
        for ms, *lists in rows(lake, query, **narrowing)
    }


@pytest.mark.parametrize("kind", [random_depth, random_log])
@pytest.mark.parametrize("seed", range(3))
def test_books_book_and_a_plain_replay_agree_with_the_model(seed, kind):
    lake, sources = recordings(seed, kind)
    days, every = (
        [(sources[0][0][0], sources[1][-1][0]), (sources[2][0][0], sources[2][-1][0])],
        [700, 1000, 3000][seed],
    )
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


@pytest.mark.parametrize("kind", [random_depth, random_log])
@pytest.mark.parametrize("levels", [1, 2, 3])
def test_the_best_levels_of_a_fine_grid_are_the_models(kind, levels):
    lake, sources = recordings(levels, kind)
    found = books_of(lake, 20, levels)
    assert len(found) > 2000
    for ms, book in found.items():
        whole = modelled_book(sources, ms)
        assert book == [
            own for side in ("bid", "ask") for own in [own for own in whole if own[0] == side][:levels]
        ]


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
    found = books_of(again)
    assert start is None or found.get(start, []) == modelled_book(sources, start)
    assert found == {ms: modelled_book(sources, ms) for ms in found}
    assert "negative levels" not in {finding.kind for finding in again.check().quality}


def test_the_orders_that_open_a_cut_log_are_one_transaction():
    lake, _ = recordings(0, random_log)
    lake.export("o.qsh", view="orders", start=at((start := START + 15_001) / 1000))
    opening = f"SELECT is_end_of_transaction FROM qsh_ordlog WHERE epoch_ms(ts) = {start} ORDER BY seq"
    *others, last = rows(ingested("o.qsh", lake="again"), opening)
    assert (set(others), last) == ({(False,)}, (True,))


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
    expected |= {
        START + ms: [("bid", 50, 1), *[("ask", 60, 1)] * (ms == 8000)] for ms in range(5000, 9000, 1000)
    }
    lake.export(name, view="depth")
    assert books_of(lake) == books_of(ingested(name, lake="again")) == expected


@pytest.mark.parametrize("name", ["o.qsh", "o.ute"])
def test_a_locked_level_and_the_removal_of_none_are_no_loss(name):
    changes = [("bid", 100, 5), ("ask", 100, 7), ("ask", 100, 0), ("ask", 101, 0), (None, 100, 0)]
    rows = [
        {"ts": at(DAY + n), "instrument": "A", "side": s, "price": p, "size": z}
        for n, (s, p, z) in enumerate(changes)
    ]
    write_file(name, pa.Table.from_pylist(rows))
    assert list(books_of(ingested(name)).values())[-1] == [("bid", 100, 5)]


def read_back(report):
    """As the export's own notes say to."""
    zones = [note.rpartition("--timezone ")[2] for note in report.notes if "--timezone" in note]
    return open_file(report.path, ReadOptions(timezone=zones[0] if zones else None)).read().to_list()


@pytest.mark.parametrize("format", ["metastock", "stchx", "ute"])
@pytest.mark.parametrize("stored_in", ["UTC", NEW_YORK, "Australia/Sydney"])
def test_a_daily_bar_keeps_its_date_and_instant_through_any_export(format, stored_in):
    midnights = [dt.datetime(2024, 3, day, tzinfo=ZoneInfo(stored_in)) for day in (8, 11)]
    data = stchx([(int(own.timestamp()), 1, 1, 1, 1, 1) for own in midnights], timeframe=b"1d")
    lake = ingested(put("a", data), ReadOptions(timezone=stored_in))
    for zone in (None, NEW_YORK, "Asia/Tokyo"):
        report = lake.export(f"{str(zone)[:3]}/o", WriteOptions(timezone=zone), format=format)
        assert [(bar["ts"], bar["date"]) for bar in read_back(report)] == [
            (own, own.date()) for own in midnights
        ]


@pytest.mark.parametrize("format", ["metastock", "stchx", "ute"])
def test_an_evening_sessions_daily_bar_keeps_its_date(format):
    lake = ingested(put("a.qsh", deals((10, 1, 100, 1), (15 * 3_600_000, 1, 200, 1))))
    report = lake.export("o", WriteOptions(timezone=NEW_YORK), format=format, timeframe="1d", opens="17:00")
    assert [(bar["date"].day, bar["close"]) for bar in read_back(report)] == [(4, 1), (5, 2)]


@pytest.mark.parametrize(("name", "zone"), [("o.qsh", None), ("o.qsh", NEW_YORK), ("run", NEW_YORK)])
def test_following_an_exports_note_gives_the_same_instants(name, zone):
    source = (
        put("a.qsh", ordlog((0, ADD | BUY, 1, 1, 1)))
        if name == "o.qsh"
        else put("S/2024-03-04.qrsdp", qrsdp(events(1)))
    )
    lake = ingested(source, ReadOptions(timezone="Asia/Tokyo"))
    report = lake.export(name, WriteOptions(timezone=zone), format="qrsdp" if name == "run" else None)
    assert [(row["ts"],) for row in read_back(report)] == rows(lake, "SELECT ts FROM orders")


@pytest.mark.parametrize(
    ("start", "end", "cut"), [("00:30", "01:59", 1), ("00:30", "02:00", 2), ("01:00", "01:59", 0)]
)
def test_an_export_says_when_its_bounds_cut_a_bar(start, end, cut):
    lake = ingested(put("a", stchx([(DAY + 60 * n, 1, 1, 1, 1, 1) for n in range(180)])))
    notes = lake.export("o.stchx", timeframe="1h", start=f"1970-01-02 {start}", end=f"1970-01-02 {end}").notes
    assert [f"cuts {cut} bar" in note for note in notes] == [True] * bool(cut)
