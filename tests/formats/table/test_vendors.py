"""Vendors' layouts are read with no options. The expected values are read off the text."""

import pytest

from tests.support.builders.table import VENDOR_BARS, VENDOR_TRADES, unix_ns
from tests.support.helpers import ingested, put, rows, view_of


@pytest.mark.parametrize("vendor", VENDOR_BARS)
def test_a_vendors_bars_are_read(vendor):
    text, times = VENDOR_BARS[vendor]
    actual = view_of(put("X.csv", text), "bars", "instrument unix_ns timeframe open high low close volume")
    assert actual == [
        ("X", unix_ns(time), timeframe, 10.5, 12.25, 9.75, 11.5, 1500) for time, timeframe in times
    ]


@pytest.mark.parametrize("vendor", VENDOR_TRADES)
def test_a_vendors_trade_is_read(vendor):
    text, fraction, side, trade_id = VENDOR_TRADES[vendor]
    actual = rows(
        ingested(put("X.csv", text)), "SELECT instrument, unix_ns, price, size, side, trade_id FROM trades"
    )
    assert actual == [("X", unix_ns(f"2024-01-15 09:30:00{fraction}"), 10.5, 0.25, side, trade_id)]


@pytest.mark.parametrize(
    ("text", "fraction"),
    [
        ("01/15/2024,09:30:00,10.5,3", ""),
        ("01/15/2024,09:30:00,10.5,10.25,10.5,3", ""),
        ("20240115 093000;10.5;3", ""),
        ("20240115 093000 1234567;10.5;10.25;10.5;3", ".1234567"),
    ],
)
def test_trades_of_kibot_and_ninjatrader_are_read(text, fraction):
    actual = view_of(put("X.txt", text), "trades", "unix_ns price size")
    assert actual == [(unix_ns(f"2024-01-15 09:30:00{fraction}"), 10.5, 3)]


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("20240115 093000123,1.0951,1.0953,0", (None, None)),
        (
            "lTid,CurrencyPair,RateDateTime,RateBid,RateAsk\n1,X,2024-01-15 09:30:00.123,1.0951,1.0953",
            (None, None),
        ),
        ("t,ax,ap,as,bx,bp,bs\n2024-01-15T09:30:00.123Z,V,1.0953,2,V,1.0951,1", (1, 2)),
        ("EUR/USD,20240115 09:30:00.123,1.0951,1.0953", (None, None)),
        ("Gmt time,Ask,Bid,AskVolume,BidVolume\n15.01.2024 09:30:00.123,1.0953,1.0951,2,1.5", (1.5, 2)),
    ],
)
def test_a_vendors_quote_is_read(text, sizes):
    actual = view_of(put("X.csv", text), "quotes", "unix_ns bid_price ask_price bid_size ask_size")
    assert actual == [(unix_ns("2024-01-15 09:30:00.123"), 1.0951, 1.0953, *sizes)]


def test_metatrader_ticks_list_only_the_side_that_changed():
    text = (
        "<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>\t<VOLUME>\t<FLAGS>\n"
        "2024.01.15\t09:30:00.1\t148.123\t148.125\t\t\t6\n"
        "2024.01.15\t09:30:00.2\t\t148.126\t\t\t4\n"
        "2024.01.15\t09:30:00.3\t148.124\t\t\t\t2\n"
    )
    actual = view_of(put("X.csv", text), "quotes", "bid_price ask_price")
    assert actual == [(148.123, 148.125), (148.123, 148.126), (148.124, 148.126)]
