"""A table that a query names keeps all its columns, typed by the rules of ingest."""

import datetime as dt

import pyarrow as pa
import pytest

from ingest import FormatError, ReadOptions
from ingest.formats.inputs import FileTree
from ingest.formats.table.typed_table import read_typed
from ingest.storage.location import Location
from tests.support.helpers import put


def typed_rows(text, **options):
    place = Location.of(put("a.csv", text))
    return read_typed(FileTree(place).find(place.path), ReadOptions(**options)).rows.read_all()


def test_it_keeps_names_and_needs_no_view():
    table = typed_rows("Ticker;Datum;Code;Count;Ratio;Remark;Close\nF;15.01.2024;007;3;0,5;T;1.234,5\n")
    assert table.to_pylist() == [
        {
            "Ticker": "F",
            "Datum": dt.date(2024, 1, 15),
            "Code": "007",
            "Count": 3,
            "Ratio": 0.5,
            "Remark": "T",
            "Close": 1234.5,
        }
    ]


def test_it_judges_the_whole_file(small_blocks):
    text = "ts,a,b,c\n" + "01/02/2024,1,1,1\n" * 600 + "13/02/2024 10:00:00.000000001,1.25,x,2\n"
    table = typed_rows(text)
    assert table.schema.types == [pa.timestamp("ns", "UTC"), pa.float64(), pa.string(), pa.int64()]
    assert table["ts"].cast(pa.int64()).to_pylist()[-2:] == [1_706_745_600 * 10**9, 1_707_818_400 * 10**9 + 1]
    assert table["a"].to_pylist() == [1] * 600 + [1.25]


def test_it_leaves_date_and_time_apart_and_turns_the_newest_first_round():
    table = typed_rows("Date,Time,price\n20240115,93001,3\n20240115,93000,2\n20240115,93000,1\n")
    assert table["price"].to_pylist() == [1, 2, 3]
    assert table.to_pylist()[0] == {"Date": dt.date(2024, 1, 15), "Time": dt.time(9, 30), "price": 1}


def test_it_makes_a_date_of_midnight_beside_a_time():
    table = typed_rows("Date,Time\n2024-01-15 00:00:00,09:30\n", timezone="Asia/Tokyo")
    assert table.to_pylist() == [{"Date": dt.date(2024, 1, 15), "Time": dt.time(9, 30)}]


def test_it_takes_the_zone_and_a_layouts_names():
    table = typed_rows("20240115 093000;10.5;10.25;10.5;3\n", timezone="Europe/Moscow")
    assert table.column_names == ["ts", "price", "column2", "column3", "size"]
    assert table["ts"].to_pylist() == [dt.datetime(2024, 1, 15, 6, 30, tzinfo=dt.UTC)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,close\n15/01/24,1\n", "--date-format"),
        ("date,close\n01/02/2024,1\n", "--date-format"),
        ("date;volume\n2024-01-15;1.500\n", "--decimal"),
        ("date,close\n2024-01-15,1\n2024-01-16,ten\n", "line 3, column 'close': 'ten'"),
    ],
)
def test_it_refuses_what_ingest_does(text, cause):
    with pytest.raises(FormatError, match=cause):
        typed_rows(text)


def test_it_leaves_other_doubtful_columns_as_text():
    table = typed_rows("date;close;expiry;lot\n2024-01-15;1;01/02/2024;1.500\n")
    assert table.select(["expiry", "lot"]).to_pylist() == [{"expiry": "01/02/2024", "lot": "1.500"}]


def test_it_drops_bars_of_nothing_and_keeps_a_column_of_na():
    text = "Date,Root,Open,High,Low,Close\n2024-01-15,NA,1,1,1,1\n2024-01-16,NA,null,null,null,null"
    assert typed_rows(text).select(["Root", "Close"]).to_pylist() == [{"Root": "NA", "Close": 1}]
