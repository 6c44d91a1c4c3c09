"""A table with too many columns or instruments is refused."""

from ingest import Lake
from ingest.lake.files import source_writer


def test_too_many_columns_are_refused(tmp_path):
    (tmp_path / "A.csv").write_text("ts,price,size" + ",x" * 9998 + "\n2024-03-04" + ",1" * 10_000 + "\n")
    report = Lake(tmp_path / "lake").ingest(tmp_path / "A.csv")
    assert report.sources[0].error == "it has 10,001 columns, and the limit is 10,000"


def test_too_many_instruments_need_force(tmp_path, monkeypatch):
    monkeypatch.setattr(source_writer, "MAX_INSTRUMENTS", 2)
    lines = [f"2024-03-04 09:30,{symbol},1,1\n" for symbol in "ABC"]
    (tmp_path / "A.csv").write_text("ts,symbol,price,size\n" + "".join(lines))
    lake = Lake(tmp_path / "lake")
    assert "over 2 instruments" in lake.ingest(tmp_path / "A.csv").sources[0].error
    assert lake.ingest(tmp_path / "A.csv", force=True).rows == 3
