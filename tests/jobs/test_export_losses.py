"""Values that a target would change, or cannot hold at all."""

import os
from pathlib import Path

import pytest

from ingest import (
    ExportError,
    LossError,
    WriteOptions,
    open_file,
)
from tests.support.exports import LOSSY, export_query, select_bar, select_order, select_trade
from tests.support.helpers import DAY, view_of

# Rows with these columns are a lake's, so the rules for a table leave them for the writer to refuse.
OF_A_LAKE = {"seq": 0, "source_id": "'a'"}


@pytest.mark.parametrize(
    ("out", "query", "message", "column", "rounded"),
    [
        (
            "a.qsh",
            select_trade(ts="TIMESTAMP_NS '1970-01-02 00:00:00.0010007'"),
            "ts: 1 value cut to whole milliseconds, such as 1970-01-02 00:00:00.0010007",
            "unix_ns",
            DAY * 10**9 + 10**6,
        ),
        ("a.qsh", select_trade(size=2.6), "size: 1 value rounded to a whole number, such as 2.6", "size", 3),
        ("a.qsh", select_trade(instrument="'A:B'"), "with a colon", "instrument", "A_B"),
        ("a.qsh", select_trade(trade_id=0), "trade_id: 1 value of 0", "trade_id", None),
        (
            "a.ute",
            select_trade(price=1234.56789),
            "price: 1 value rounded to the digits of m30",
            "price",
            1234.5679,
        ),
        ("a.ute", select_trade(instrument="'Сбер'"), "instrument: 1 value not ASCII", "instrument", "????"),
        (
            "a.stchx",
            select_bar(instrument="'SEVENTEEN_LETTERS'"),
            "over 16 characters",
            "instrument",
            "SEVENTEEN_LETTER",
        ),
        ("a.stchx", select_bar(volume="NULL"), "volume: 1 value missing", "volume", 0),
        (
            "metastock",
            select_bar(close=1.23456789),
            "close: 1 value rounded to a 32-bit float, such as 1.23456789",
            "close",
            1.2345679,
        ),
        ("metastock", select_bar(volume=16_777_217), "volume: 1 value rounded", "volume", 16_777_216),
        ("a.qsh", select_trade(size=2**31), "size: 1 value beyond the 32 bits", "size", 2**31),
        ("metastock", select_bar(instrument="'Сбер'"), "see --codepage", "instrument", "????"),
        (
            "2024-03-04.qrsdp",
            select_order(price=1.00006),
            "price: 1 value off the tick grid",
            "price",
            1.0001,
        ),
    ],
    ids=range(13),
)
def test_a_value_that_would_change_is_refused_until_loss_is_allowed(out, query, message, column, rounded):
    with pytest.raises(LossError, match="--allow-loss") as refusal:
        export_query(out, query)
    assert message in str(refusal.value)
    assert os.listdir() == []
    assert message in export_query(out, query, LOSSY).losses[0]
    assert view_of(out, None, column) == [(rounded,)]


@pytest.mark.parametrize(
    ("out", "query", "message"),
    [
        ("a.qrsdp", select_order(order_id=-1), "order_id: 1 value negative"),
        ("a.qrsdp", select_order(size=2**32), "size: 1 value outside 0 to 4,294,967,295"),
        (
            "a.qrsdp",
            f"{select_order(price=0.0001)} UNION {select_order(price=300_000)}",
            "price: 1 value too large",
        ),
        ("a.qsh", select_order(order_id=2**63), "order_id: 1 value beyond"),
        ("a.qsh", select_trade(price="'nan'::DOUBLE"), "column 'price': 'nan' is not a number"),
        ("a.qsh", select_trade(price="'nan'::DOUBLE", **OF_A_LAKE), "price: 1 value too large"),
        ("a.qsh", select_trade(price="1 / 3"), "--tick-size"),
        ("a.ute", select_trade(ts="DATE '2040-01-01'"), "ts: 1 value outside 1970 to 2038"),
        ("a.ute", select_trade(size=1e13), "size: 1 value beyond the range of m30"),
        ("a.stchx", select_bar(ts="DATE '1969-12-31'"), "before 1970"),
        ("a.stchx", f"{select_bar()} UNION ALL {select_bar()}", "repeated"),
        ("a.stchx", select_bar(**OF_A_LAKE) + " FROM range(2)", "repeated in one series"),
        ("a.stchx", f"{select_bar()} UNION {select_bar(instrument=repr('Y'))}", "holds one series"),
        (
            "stchx",
            f"{select_bar(instrument=repr('A/B'))} UNION {select_bar(instrument=repr('A_B'))}",
            "would share the folder",
        ),
        ("stchx", f"{select_bar(basis=repr('bid'))} UNION {select_bar(basis=repr('ask'))}", "--basis"),
        ("metastock", select_bar(close=3e38), "beyond the range of a 32-bit float"),
        ("metastock", select_bar(timeframe="'30s'"), "MetaStock has no 30s bars"),
        (
            "metastock",
            f"{select_bar(instrument=repr('A' * 15))} UNION {select_bar(instrument=repr('A' * 16))}",
            "would both be written as",
        ),
        (
            "metastock",
            select_bar(ts="to_timestamp(range * 60)", timeframe="'1m'") + " FROM range(65535)",
            "65,535 1m bars.*--start and --end",
        ),
        ("a.qsh", select_trade(instrument="'S' || range") + " FROM range(256)", "holds 255 streams"),
        (
            "a.stchx",
            "SELECT DATE '2024-03-04' AS ts, 1 AS open, 1 AS high, 1 AS low, 1 AS volume",
            "'instrument', 'timeframe', 'close'",
        ),
        ("a.qsh", select_trade(side="'B'"), "'B' is not buy or sell"),
        ("a.qsh", select_trade(ts="NULL::DATE"), "column 'ts': '' is not a time"),
        ("a.qsh", select_trade(ts=1_709_510_400), "not a time"),
        (
            "a.stchx",
            select_bar(date="DATE '2024-03-04'", time=930).replace('"ts"', "x"),
            "date and time apart",
        ),
        ("a.qsh", select_trade(unix_ns=5), "column 'ts': .* disagrees with unix_ns"),
        ("a.qsh", select_order(order_id=1.5), "column 'order_id': '1.5' is not a whole number"),
        ("a.qsh", select_trade() + " WHERE false", "no rows"),
    ],
    ids=range(28),
)
def test_what_cannot_be_written_is_refused_even_with_loss_allowed(out, query, message):
    with pytest.raises(ExportError, match=message):
        export_query(out, query, LOSSY)
    assert os.listdir() == []


def test_the_tick_size_is_worked_out_exactly_or_given():
    def code(options=None):
        Path("a.qsh").unlink(missing_ok=True)
        export_query(
            "a.qsh",
            f"{select_trade(price=100.25)} UNION {select_trade(price=99.5)} UNION {select_trade(price=0.75)}",
            options,
        )
        return open_file("a.qsh").info().header["streams"][0]["code"]

    assert code() == "ticklake:X::0:0.25"
    assert code(WriteOptions(tick_size=0.01)) == "ticklake:X::0:0.01"
    with pytest.raises(LossError, match="price: 2 values off the tick grid"):
        code(WriteOptions(tick_size="0.5"))


def test_a_time_that_the_exchanges_clock_repeats_is_a_loss():
    with pytest.raises(LossError, match="in an hour that Europe/Moscow repeats"):
        export_query("a.qsh", select_trade(ts="TIMESTAMP '2014-10-25 22:30'"))
