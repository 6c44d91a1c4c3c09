"""Which view a table is, what its columns mean, and where its instrument comes from."""

import pytest

from ingest import ReadOptions, UsageError, open_file
from ingest.formats.table.options import check_options
from tests.support.builders.table import TRADES_HEADER, info_of, ticks_file
from tests.support.helpers import failure, ingested, put, rows, view_of


def test_the_columns_option_reads_a_header_that_is_not_known():
    path = put("a.csv", "Zeit;Nr;Kurs;Stück\n2024-01-15 10:00;7;10,5;2\n")
    assert "--columns" in failure(path)
    assert "it has 4 columns, and --columns names 3" in failure(path, ReadOptions(columns="ts,price,size"))
    assert view_of(path, "trades", "price size", ReadOptions(columns="ts,-,price,size")) == [(10.5, 2)]


@pytest.mark.parametrize(
    "text",
    [
        "date,close,open,high,low,close\n2024-01-15,1,1,1,1,2\n",
        "date,Uhrzeit,price,size\n2024-01-15,10:00,1,1\n",
        "1705311000,9,12,10,11,100\n1705311060,9,12,10,11,100\n",
        "date,open,high,price,volume\n2024-01-15,1,1,1,1\n",
    ],
)
def test_columns_that_are_not_plain_are_refused(text):
    assert "--columns" in failure(put("a.csv", text))


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-16,2810,2850,2800,2840,2840,65603000\n2024-01-17,2810,2850,2800,2840,2840,47317400\n",
        "1705311000,1.0951,1.0953\n1705311001,1.0952,1.0953\n",
        "1705311000,0.5,42000\n1705311001,0.01,42001\n",
        "underlying_symbol,quote_datetime,strike,bid,ask\nSPY,2024-01-16 09:31,470,1,2\n",
    ],
)
def test_a_layout_with_another_likely_reading_is_refused(text):
    assert "--columns" in failure(put("a.csv", text))


def test_view_chooses_where_two_fit():
    path = put("a.csv", "ts,price,size,bid,ask\n2024-01-15 10:00,2,5,1,3\n")
    assert "--view" in failure(path)
    assert view_of(path, "trades", "price", ReadOptions(view="trades")) == [(2,)]
    assert view_of(path, "quotes", "bid_price ask_price", ReadOptions(view="quotes")) == [(1, 3)]


@pytest.mark.parametrize(
    "wrong",
    [
        {"decimal": ";"},
        {"view": "stats"},
        {"timeframe": "soon"},
        {"date_format": "dd/mm"},
        {"columns": "ts,pirce"},
    ],
)
def test_a_wrong_option_is_a_usage_error(wrong):
    with pytest.raises(UsageError):
        check_options(ReadOptions(**wrong))


def test_other_columns_are_a_note_that_strict_allows(lake):
    report = lake.ingest(put("a.csv", "ts,price,size,venue,flag\n2024-01-15 10:00,1,1,X,Y\n"), strict=True)
    assert report.ok
    assert report.notes == [("a.csv", "left out the columns that `trades` does not have: venue, flag")]


def test_the_instrument_is_its_column_else_the_option_else_the_name():
    named_b = ReadOptions(instrument="B")
    path = put("Si-6.24.CSV", TRADES_HEADER + "2024-01-15 10:00,1,1\n")
    assert view_of(path, "trades", "instrument") == [("Si-6.24",)]
    assert view_of(path, "trades", "instrument", named_b) == [("B",)]
    path = ticks_file("Symbol,price,size", "F,1,1", "NA,1,1", "0700,1,1")
    info = info_of(path, instrument="B")
    assert info.instruments == ["0700", "F", "NA"]
    assert "--instrument was not used" in info.warnings[0]


def test_a_folder_may_name_the_symbol():
    for symbol in ("A", "B%2FC"):
        put(f"in/symbol={symbol}/asset=x/data_0.csv", "ts,price,size\n2024-01-15 10:00,1,1\n")
    assert rows(ingested("in/*/*/*.csv"), "SELECT instrument FROM trades ORDER BY 1") == [("A",), ("B/C",)]


def test_a_code_beside_trades_is_a_symbol_a_condition_or_a_question():
    def symbols(*codes):
        path = ticks_file("Code,price,size", *(f"{code},1,1" for code in codes))
        return open_file(path).info().instruments

    assert symbols("7203", "6758") == ["6758", "7203"]
    assert symbols("T", "I") == ["a"]
    assert "several symbols" in failure(ticks_file("Code,price,size", "AAPL,1,1", "F,1,1"))


def test_a_suffix_is_part_of_the_symbol():
    path = ticks_file("SYM_ROOT,SYM_SUFFIX,price,size", "BRK,A,1,1", "BRK,B,1,1", "IBM,,1,1")
    assert info_of(path).instruments == ["BRK.A", "BRK.B", "IBM"]


def test_ticks_are_the_volume_only_if_there_is_never_another(small_blocks):
    header = "time,open,high,low,close,tick_volume,real_volume\n"
    text = header + "".join(f"{1_705_311_000 + 60 * n},1,1,1,1,55,0\n" for n in range(100))
    assert "the volume is tick_volume" in info_of(put("a.csv", text)).notes[0]
    actual = view_of(put("a.csv", f"{text}1705317000,1,1,1,1,55,3\n"), "bars", "volume")
    assert actual == [(0,)] * 100 + [(3,)]


def test_a_bid_bar_and_an_ask_bar_in_one_row_are_two_bars():
    header = "DateTime,BidOpen,BidHigh,BidLow,BidClose,AskOpen,AskHigh,AskLow,AskClose\n"
    path = put("a.csv", header + "2024-01-15 10:00,2,4,1,3,6,8,5,7\n2024-01-15 10:01,1,1,1,1,2,2,2,2\n")
    assert sorted(view_of(path, "bars", "basis timeframe open high low close")) == [
        ("ask", "1m", 2, 2, 2, 2),
        ("ask", "1m", 6, 8, 5, 7),
        ("bid", "1m", 1, 1, 1, 1),
        ("bid", "1m", 2, 4, 1, 3),
    ]
