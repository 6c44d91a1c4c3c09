"""Results that show their times in a zone."""

import datetime as dt
import io
import json

import pyarrow.parquet as pq
import pytest

from ingest import UsageError
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import ingested, put, rows

NEW_YORK = "America/New_York"
ODD_TIMES = """
    SELECT t, t, timezone('UTC', t) AS naive, [t, NULL] AS listed, {'at': [t], 'n': 1} AS nested,
           MAP {'at': t} AS mapped, [t]::TIMESTAMPTZ[1] AS fixed
    FROM (VALUES (TIMESTAMPTZ '2024-11-03 05:30:00.25+00'), ('2024-11-03 06:30:00+00'), (NULL)) AS times(t)
"""


def written(result, format):
    out = io.BytesIO()
    result.write(out, format)
    return out.getvalue()


@pytest.mark.parametrize("zone", [NEW_YORK, "Asia/Kolkata", "America/St_Johns", "Europe/London", "UTC"])
def test_text_is_what_duckdb_writes_in_that_zone(lake, zone):
    for format in ("csv", "json"):
        expected = written(lake.sql(f"SET TimeZone = '{zone}'; {ODD_TIMES}"), format)
        assert written(lake.sql(ODD_TIMES, timezone=zone), format) == expected


def test_a_time_that_is_infinite_has_no_offset(lake):
    assert (
        written(lake.sql("SELECT 'infinity'::TIMESTAMPTZ AS t", timezone=NEW_YORK), "csv") == b"t\ninfinity\n"
    )


def test_frames_streams_and_parquet_carry_the_zone_and_the_same_instants(lake):
    result = lake.sql(ODD_TIMES, timezone=NEW_YORK)
    reader = result.to_reader()  # It keeps the connection, so the rest ask again.
    for table in (
        reader.read_all(),
        result.to_arrow(),
        pq.read_table(io.BytesIO(written(result, "parquet"))),
    ):
        assert table.schema.field(0).type.tz == table.schema.field("listed").type.value_type.tz == NEW_YORK
        assert table.schema.field("naive").type.tz is None
        assert table.column(0)[1].as_py().astimezone(dt.UTC) == dt.datetime(2024, 11, 3, 6, 30, tzinfo=dt.UTC)


def test_the_zone_changes_no_row(ticklake):
    lake = ingested(put("a.stchx", stchx(bars(5))))
    query = "SELECT ts FROM bars WHERE ts >= '2024-03-04 00:01'"
    assert rows(lake, query, timezone=NEW_YORK) == rows(lake, query)
    assert str(lake.sql("SELECT ts FROM bars", timezone=NEW_YORK).to_pandas()["ts"].dt.tz) == NEW_YORK
    flags = ("--timezone", NEW_YORK, "--end", "2024-03-04 00:01")
    shown = "2024-03-03 19:01:00-05"
    assert ticklake("sql", query, *flags).out.splitlines()[2:] == [shown]
    assert json.loads(ticklake("sql", query, *flags, "--format", "json").out) == [{"ts": shown}]


def test_the_shell_shows_the_zone(ticklake, monkeypatch):
    ingested(put("a.stchx", stchx(bars(1))))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"SELECT ts FROM bars;")))
    assert "2024-03-04 09:00:00+09" in ticklake("shell", "--timezone", "Asia/Tokyo").out


def test_an_unknown_zone_gets_a_suggestion(lake):
    with pytest.raises(UsageError, match=NEW_YORK):
        lake.sql("SELECT 1", timezone="new_york")
