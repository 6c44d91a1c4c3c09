"""The order of a table's rows, and rows that are not what they first seem."""

from collections import namedtuple

import pytest

from ingest import ReadOptions
from tests.support.builders.table import info_of, ticks_file, unix_ns
from tests.support.helpers import failure, ingested, put, rows, view_of

Trade = namedtuple("Trade", "symbol time trade_id")


@pytest.mark.parametrize("order", ["oldest first", "newest first", "newest first, stably", "by symbol"])
def test_tied_rows_keep_their_true_order(order, small_blocks):
    oldest_first = [Trade("AB"[n % 2], 1_705_311_000 + n // 70, n) for n in range(900)]
    written = {
        "oldest first": oldest_first,
        "newest first": oldest_first[::-1],
        "newest first, stably": sorted(oldest_first, key=lambda trade: -trade.time),
        "by symbol": sorted(oldest_first, key=lambda trade: (trade.symbol, -trade.trade_id)),
    }[order]
    text = "symbol,ts,trade_id,price,size\n" + "".join(
        f"{symbol},{time},{trade_id},1,1\n" for symbol, time, trade_id in written
    )
    actual = rows(ingested(put("a.csv", text)), "SELECT trade_id FROM trades ORDER BY instrument, seq")
    assert actual == [(trade.trade_id,) for trade in sorted(oldest_first)]


def test_depth_makes_a_book():
    levels = ["00,bid,9,5", "00,ask,11,2", "01,bid,10,1", "02,bid,10,0", "03,ask,11,7"]
    lake = ingested(
        put("A.csv", "ts,side,price,size\n" + "".join(f"2024-01-15 10:{row}\n" for row in levels))
    )
    assert rows(lake, "FROM book('A', '2024-01-15 10:02')") == [("bid", 1, 9, 5), ("ask", 1, 11, 2)]
    assert rows(lake, "FROM book('A', '2024-01-15 09:00')") == []


def test_orders_keep_ids_of_any_size_and_cut_the_time_received():
    text = (
        "ts,action,side,price,size,order_id,ts_recv\n"
        f"2024-01-15 10:00,add,B,9,5,{2**64 - 1},2024-01-15 10:00:00.000001999\n"
        "2024-01-15 10:00,Cancel,ask,9,5,-3,\n"
    )
    query = "SELECT action, side, order_id::VARCHAR, epoch_ns(ts_recv) FROM orders ORDER BY seq"
    assert rows(ingested(put("A.csv", text)), query) == [
        ("add", "bid", str(2**64 - 1), unix_ns("2024-01-15 10:00") + 1000),
        ("cancel", "ask", "-3", None),
    ]


@pytest.mark.parametrize("kind", ["QUOTE BID", "BEST_ASK", "BID", "Quote", "TRADE CANCELLED"])
def test_rows_of_another_type_are_not_trades(kind):
    path = ticks_file("Type,price,size", "TRADE,10,1", f"{kind},9,300")
    assert f"line 3, column 'Type': '{kind}' is not a trade. With --view trades" in failure(path)
    assert view_of(path, "trades", "price", ReadOptions(view="trades")) == [(10,)]
    assert "left out 1 row of another type" in info_of(path, view="trades").notes[-1]


def test_a_type_may_say_other_things_of_a_trade():
    path = ticks_file("type,price,size", "limit,1,1", "M,2,1", "Trade at bid,3,1", "7,4,1", ",5,1")
    assert info_of(path).rows == {"table_trades": 5}


@pytest.mark.parametrize("action", ["1", "M", "modify"])
def test_an_order_log_is_not_trades(action):
    path = ticks_file("side,action,price,size", f"B,{action},10,1")
    assert "is not a trade" in failure(path, ReadOptions(view="trades"))


def test_a_trade_among_quotes_does_not_empty_the_book():
    path = ticks_file("type,price,size,bid,ask", "Quote,,,9,11", "Trade,10,1,,", "Quote,,,,")
    assert view_of(path, "quotes", "bid_price", ReadOptions(view="quotes")) == [(9,), (None,)]


def test_a_deleted_level_has_no_size():
    depth = ReadOptions(view="depth")
    path = ticks_file("side,action,price,size", "bid,update,10,1", "bid,delete,10,1", "bid,Delete,9,")
    assert view_of(path, "depth", "size", depth) == [(1,), (0,), (0,)]
    assert "new size" in failure(ticks_file("side,action,price,size", "bid,cancel,10,1"), depth)
    assert "new size" in failure(ticks_file("side,action,price,size,order_id", "bid,delete,10,1,7"), depth)
