"""A select stands between a table's cells and the ordinary rules."""

import gzip
import zipfile

import pyarrow as pa
import pytest

from ingest import Lake, ReadOptions

TICKS = "2024-03-04,09:30:00,101500,5\n2024-03-04,09:30:01,102500,7\n"
SCALED = "SELECT c1 || ' ' || c2 AS ts, c3::INT / 1e4 AS price, c4 AS size FROM file"
BY_NAME = "SELECT parse_filename(filename, true) || ' ' || c1 AS ts, c2 AS price, c3 AS size FROM file"


@pytest.fixture
def lake(tmp_path):
    return Lake(tmp_path / "lake")


def written(path, text):
    path.write_text(text)
    return path


def column(lake, name, view="trades"):
    return lake.sql(f"SELECT {name} FROM {view} ORDER BY ts, seq").to_arrow().column(0).to_pylist()


def ingest(lake, path, select, **options):
    report = lake.ingest(path, ReadOptions(select=select, **options))
    assert report.ok, [source.error for source in report.sources]


def error_of(lake, path, select):
    return lake.ingest(path, ReadOptions(select=select)).sources[0].error


@pytest.mark.parametrize("name", ["A.csv", "A.csv.gz", "A.zip"])
def test_it_reads_a_file_however_it_is_packed(lake, tmp_path, name):
    written(tmp_path / "A.csv", TICKS)
    (tmp_path / "A.csv.gz").write_bytes(gzip.compress(TICKS.encode()))
    with zipfile.ZipFile(tmp_path / "A.zip", "w") as archive:
        archive.writestr("A.csv", TICKS)
    ingest(lake, tmp_path / name, SCALED)
    assert column(lake, "price") == [10.15, 10.25]


@pytest.mark.parametrize(
    ("first_line", "select", "columns", "prices"),
    [
        ("wann,kurs,menge", "SELECT wann AS ts, kurs AS price, menge AS size FROM file", None, [2]),
        ("wann,kurs,menge", "SELECT a AS ts, b AS price, 1 AS size FROM file", "a,b,-", [2]),
        ("2024-03-04 09:30,1,5", "SELECT a AS ts, b AS price, 1 AS size FROM file", "a,b,-", [1, 2]),
        ("2024-03-04 09:30,1,5", "FROM file AS t(ts, price, size)", None, [1, 2]),
        ("2024-03-04 09:30,1,5", "SELECT c1, c2, c3 FROM file", "ts,price,size", [1, 2]),
    ],
)
def test_a_header_is_told_from_a_first_row(lake, tmp_path, first_line, select, columns, prices):
    path = written(tmp_path / "A.csv", f"{first_line}\n2024-03-04 09:31,2,5\n")
    ingest(lake, path, select, columns=columns)
    assert column(lake, "price") == prices


def test_a_first_row_of_words_is_kept_if_the_select_goes_by_position(lake, tmp_path):
    path = written(tmp_path / "A.csv", "t1,p1,s1\nt2,p2,s2\n")
    ingest(lake, path, "SELECT '2024-03-04 09:3' || c1[2] AS ts, c2[2] AS price, c3[2] AS size FROM file")
    assert column(lake, "price") == [1, 2]


def test_an_unpivot_keeps_the_order_of_the_file(lake, tmp_path):
    path = written(tmp_path / "A.csv", "date,7203,6758\n2024-03-04,1,2\n2024-03-05,3,4\n")
    wide = "UNPIVOT file ON COLUMNS(* EXCLUDE date) INTO NAME symbol VALUE price"
    ingest(lake, path, f"SELECT *, 1 AS size FROM ({wide})")
    assert column(lake, "seq || instrument || price") == ["072031.0", "167582.0", "272033.0", "367584.0"]


@pytest.mark.parametrize(
    "select", [f"{SCALED} UNION ALL {SCALED}", f"WITH t AS ({SCALED}) FROM t UNION ALL FROM t"]
)
def test_the_file_can_be_read_twice(lake, tmp_path, select):
    ingest(lake, written(tmp_path / "A.csv", TICKS), select)
    assert column(lake, "size") == [5, 5, 7, 7]


def test_a_frame_keeps_its_nanoseconds(lake):
    times = pa.array([1709544600123456789] * 2, pa.timestamp("ns", "Asia/Tokyo"))
    frame = pa.table({"ts": times, "price": [1.0, 2.0], "size": [1, 1]})
    select = "SELECT *, filename AS symbol FROM file WHERE price > 1"
    lake.write(frame, source="A", options=ReadOptions(select=select))
    assert column(lake, "instrument || unix_ns") == ["A1709544600123456789"]


def test_an_error_names_the_cause_and_the_columns(lake, tmp_path):
    error = error_of(lake, written(tmp_path / "A.csv", TICKS), "SELECT kurs FROM file")
    assert "kurs" in error
    assert "'c1', 'c2', 'c3'" in error


def test_a_ragged_line_is_reported_as_without_a_select(lake, tmp_path):
    path = written(tmp_path / "A.csv", TICKS * 50_000 + "1,2\n" + TICKS)
    assert error_of(lake, path, SCALED).startswith("line 100001 has 2 cells")


@pytest.mark.parametrize("select", ["COPY file TO 'out.csv'", "FROM file; FROM file", "SELEC 1", "SELECT 1"])
def test_only_one_select_over_the_file_is_taken(lake, tmp_path, select):
    assert error_of(lake, written(tmp_path / "A.csv", TICKS), select).startswith(
        ("the select must", "the select cannot")
    )


def test_it_reads_no_other_file(lake, tmp_path):
    path = written(tmp_path / "A.csv", TICKS)
    assert "disabled" in error_of(lake, path, f"FROM file, read_csv('{path}')")


def test_the_same_bytes_are_other_rows_under_another_name_but_not_in_another_folder(lake, tmp_path):
    folder = tmp_path / "in"
    folder.mkdir()
    for day in ("2024-03-04", "2024-03-05"):
        written(folder / f"{day}.csv", "09:30:00,1,5\n")
    select = f"{BY_NAME} WHERE filename <> ''"
    ingest(lake, folder / "*.csv", select, instrument="A")
    assert column(lake, "day(ts)") == [4, 5]
    ingest(lake, folder.rename(tmp_path / "moved") / "*.csv", select, instrument="A")
    assert column(lake, "day(ts)") == [4, 5]
