"""Which files are read as tables, and the ways in which they may be saved, packed, damaged or cut short."""

import gzip
import io
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from ingest import Lake, ReadOptions, open_file
from ingest.formats.table import FORMAT
from tests.support.builders.table import BARS_HEADER, TRADES_HEADER, bars_file, info_of, unix_ns
from tests.support.helpers import failure, ingested, put, quietly, rows, survives, view_of

PLAIN = "symbol,date,open,high,low,close\nÉ,2024-01-15,1234.5,1300,-9.75,1250\nÉ,2024-01-16,1,2,0.5,1.5\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
WAYS_TO_SAVE = {
    "with a byte-order mark": PLAIN.encode("utf-8-sig"),
    "as UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "as UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "with mixed line ends": PLAIN.replace("\n", "\r\n", 1).replace("0\n", "0\r"),
    "with no last line end": PLAIN.strip(),
    "with Ctrl-Z": PLAIN + "\x1a",
    "with accents apart": PLAIN.replace("É", "E\u0301", 1),
    "with a title": "Prices, 2024,,,,\n\n# Exported 2024-02-01\n" + PLAIN,
    "with units": PLAIN.replace("close\n", "close\n,,$,$,$,$\n"),
    "with blank rows": PLAIN.replace("0\n", "0\n\n   \n,,,,,\n,,\n") + "\n\n",
    "with the header twice": PLAIN.replace("0\n", "0\nsymbol,date,open,high,low,close\n"),
    "padded": PLAIN.replace(",", " , "),
    "quoted": '"' + PLAIN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "with a separator after each line": PLAIN.replace("\n", ",\n"),
    "with a separator after each row": PLAIN.replace("0\n", "0,\n").replace("5\n", "5,\n"),
    "with a separator after the header": PLAIN.replace("close\n", "close,\n"),
    "with a remark of two lines": PLAIN.replace("close", "close,remark")
    .replace("0\n", '0,"a\nb"\n')
    .replace("5\n", "5,\n"),
    "with grouped digits and currency": PLAIN.replace("1234.5", '"$1,234.50"').replace("-9.75", "($9.75)"),
    "with exponents": PLAIN.replace("1234.5", "1.2345E+03").replace("-9.75", "−975e-2"),
    "with decimal commas": EUROPEAN,
    "with grouping dots": EUROPEAN.replace("1234,5", "1.234,50 €").replace("1300", "1.300"),
    "with grouping spaces": EUROPEAN.replace("1234,5", "1\u00a0234,5"),
    "gzipped": gzip.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_the_way_it_was_saved_changes_nothing(way):
    path = put("a.csv.gz" if way == "gzipped" else "a.csv", WAYS_TO_SAVE[way])
    assert view_of(path, "bars", "instrument unix_ns open high low close volume") == [
        ("É", unix_ns("2024-01-15"), 1234.5, 1300, -9.75, 1250, None),
        ("É", unix_ns("2024-01-16"), 1, 2, 0.5, 1.5, None),
    ]
    assert not open_file(path).info().warnings


def test_a_code_page_is_read_when_named():
    path = put("a.csv", PLAIN.replace("É", "Сбер").encode("cp1251"))
    assert view_of(path, "bars", "instrument", ReadOptions(codepage="cp1251")) == [("Сбер",)] * 2


def test_a_wrong_encoding_names_its_line_and_the_flag():
    cause = failure(
        put("a.csv", b"symbol,ts,price,size\nA,2024-01-15 10:00,1,1\n\xe9,2024-01-15 10:00,1,1\n")
    )
    assert "line 3 is not UTF-8" in cause
    assert "--codepage" in cause


@pytest.mark.parametrize("packing", ["plain", "gzip", "zip"])
def test_parquet_is_read_however_it_is_packed(packing):
    frame = pd.DataFrame({"Ticker": [700, 700], "price": [0.57, 0.58], "size": [1, 2]}).astype(
        {"price": "f4"}
    )
    frame.index = pd.to_datetime(["2024-01-15 09:30:00.000000001", "2024-01-15 09:30:00.000000002"])
    data = io.BytesIO()
    frame.to_parquet(data)
    if packing == "zip":
        path = Path("a.zip")
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.parquet", data.getvalue())
    elif packing == "gzip":
        path = put("a.parquet.gz", gzip.compress(data.getvalue()))
    else:
        path = put("a.parquet", data.getvalue())
    start = unix_ns("2024-01-15 09:30")
    actual = rows(ingested(path), "SELECT instrument, unix_ns, price, size FROM trades ORDER BY seq")
    assert actual == [("700", start + 1, 0.57, 1), ("700", start + 2, 0.58, 2)]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024-01-15 10:00,ten,1", ", column 'price': 'ten' is not a number"),
        ("2024-01-15 10:00,0x10,1", ", column 'price': '0x10' is not a number"),
        ("2024-01-15 10:00,1e999,1", ", column 'price': '1e999' is not a finite number"),
        ("2024-01-15 10:00,,1", ", column 'price': '' is not a number"),
        ('2024-01-15 10:00,"1,5",1', ", column 'price': '1,5' is not a number with the decimal mark '.'"),
        ("2024-02-30 10:00,1,1", ", column 'ts': '2024-02-30 10:00' is not a date"),
        ("2024-01-15 25:00,1,1", ", column 'ts': '2024-01-15 25:00' is not a time of day"),
        (",1,1", ", column 'ts': '' is not a time"),
        ("2024-01-15 10:00,1", " has 2 cells, and the table has 3 columns"),
        ("2024-01-15 10:00,1,234.5,1", " has 4 cells, and the table has 3 columns"),
        ('2024-01-15 10:00,1,"1', " opens a quote that it does not close"),
        ("this is no row", " is not a row"),
    ],
)
def test_a_bad_row_fails_with_its_line(row, cause, small_blocks):
    good = "2024-01-15 10:00,1.5,1\r\n"
    assert f"line 604{cause}" in failure(
        put("a.csv", f"Title\n{TRADES_HEADER}{good * 600}\n{row}\n{good * 3}")
    )


def test_lines_inside_a_cell_are_counted(small_blocks):
    text = "ts,price,size,remark\n" + '2024-01-15 10:00,1,1,"a\nb"\n' * 300
    assert info_of(put("a.csv", text.strip())).rows == {"table_trades": 300}
    assert "line 602, column 'size'" in failure(put("a.csv", text + "2024-01-15 10:00,1,x,\n"))


def test_a_damaged_first_row_is_not_taken_for_a_title():
    assert "--columns" in failure(put("a.csv", "2024.01.1x,09:30,1,1,1,1,1\n2024.01.15,09:31,1,1,1,1,1\n"))


def test_a_first_row_of_words_is_left_out_with_a_warning():
    info = info_of(put("a.csv", "ts,price,size\nerror,x,x\n2024-01-15 10:00,1,1\n"))
    assert "line 2 is not a row" in info.warnings[0]


def test_words_below_the_table_are_left_out_with_a_warning():
    info = info_of(put("a.csv", TRADES_HEADER + '2024-01-15 10:00,1,1\n"Downloaded from the web, at noon"\n'))
    assert info.rows == {"table_trades": 1}
    assert "line 3 is not a row" in info.warnings[0]


def test_a_header_alone_has_no_rows():
    info = info_of(put("a.csv", BARS_HEADER))
    assert info.rows == {}
    assert "no rows" in info.warnings[0]


@pytest.mark.parametrize(
    "end", ["1", "1,1,", "1,1,2024-01-1", "1,1,2024-01-15 10:01", '1,1,"2024-01-15 10:01:00']
)
def test_a_cut_last_line_makes_it_partial(end):
    info = info_of(put("a.csv", f"price,size,ts\n1,1,2024-01-15 10:00:00\n{end}"))
    assert (info.partial, info.rows) == (True, {"table_trades": 1})
    assert "cut short in line 3" in info.warnings[0]


@pytest.mark.parametrize(("last", "cause"), [("1.500", "--decimal"), ("ten", "line 3, column 'size'")])
def test_a_whole_last_cell_with_no_line_end_is_not_taken_for_a_cut(last, cause):
    assert cause in failure(put("a.csv", f"ts;price;size\n2024-01-15 10:00;1;1\n2024-01-15 10:00;1;{last}"))


def test_a_cut_gzip_stream_keeps_whole_lines():
    text = TRADES_HEADER + "".join(f"2024-01-15 10:00,{n},{n}123456\n" for n in range(5000))
    path = put("a.csv.gz", gzip.compress(text.encode())[:9000])
    actual = quietly(view_of, path, "trades", "price size")
    assert info_of(path).partial
    assert len(actual) > 100
    assert actual == [(n, int(f"{n}123456")) for n in range(len(actual))]


def test_a_gzip_bomb_is_refused():
    blank = gzip.compress((b" " * 1023 + b"\n") * 1024)
    path = put("a.csv.gz", gzip.compress(f"{TRADES_HEADER}2024-01-15 10:00,1,1\n".encode()) + blank * 70)
    assert "expands to more than" in failure(path)


@pytest.mark.slow
def test_damage_gives_rows_or_our_own_error():
    text = "symbol,date,time,open,high,low,close,volume\n" + "".join(
        f'A,01/15/2024,09:3{n},10.5,12,9,11,"1,500"\n' for n in range(5)
    )
    survives("a.csv", text.encode(), 300)


def test_a_table_is_read_only_on_request():
    put("in/a.csv", TRADES_HEADER + "2024-01-15 10:00,1,1\n")
    with zipfile.ZipFile("in/b.zip", "w") as archive:
        archive.writestr("b.csv", TRADES_HEADER + "2024-01-15 10:00,1,1\n")
        archive.writestr("readme.txt", "Thank you.")
    lake = Lake("lake")
    assert lake.ingest("in/a.csv").rows == 1
    assert not quietly(lake.ingest, "in").sources
    assert lake.ingest("in/*.zip").rows == 1


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("view", ["bars", "trades"])
def test_what_a_query_wrote_is_read_back(kind, view, ticklake):
    bars_file(["2024-01-15", "2024-01-16"])
    put("b.csv", TRADES_HEADER + "2024-01-15 10:00:00.123456789,0.1,0.001\n")
    first = ingested(["a.csv", "b.csv"], ReadOptions(timezone="Asia/Tokyo"))
    ticklake("sql", f"FROM {view}", "--output", f"out.{kind}")
    query = f"SELECT * EXCLUDE (source_id, seq) FROM {view} ORDER BY unix_ns"
    assert rows(ingested(f"out.{kind}", lake="second"), query) == rows(first, query) != []


def test_the_sample_is_daily_bars():
    FORMAT.sample(Path())
    assert view_of("CORP.csv", "bars", "instrument timeframe") == [("CORP", "1d")] * 60
