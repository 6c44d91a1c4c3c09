"""Exports that are refused for what they select, or for what they would overwrite."""

from pathlib import Path

import pytest

from ingest import (
    ExportError,
    LakeError,
    UsageError,
)
from tests.support.builders.qsh import (
    all_streams,
)
from tests.support.builders.stchx import bars, stchx
from tests.support.exports import SOURCES
from tests.support.helpers import ingested, put, value, view_of


def test_overlapping_sources_are_refused_with_the_way_to_choose():
    put("in/a.stchx", stchx(bars(3)))
    put("in/b.stchx", stchx(bars(3, price=99)))
    lake = ingested("in")
    with pytest.raises(ExportError, match=r"overlap in bars of 'ABC'.*in/[ab].stchx.*--source"):
        lake.export("out.stchx")
    lake.export("out.stchx", source="in/b.stchx", end="2024-03-04T00:01")
    assert view_of("out.stchx", "bars", "open") == [(99,), (100,)]


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"instrument": "sber"}, "no instrument 'sber'. Did you mean 'SBER'"),
        (
            {},
            "no bars. The lake holds: SBER trades from 2024-03-04 to 2024-03-04. Make bars of trades",
        ),
        ({"start": "2025-01-01", "timeframe": "1m"}, "from 2024-03-04 to 2024-03-04. Choose with"),
        ({"start": "2024-03-04T07:00:10", "end": "2024-03-04T07:00:20", "timeframe": "1m"}, "The lake holds"),
    ],
)
def test_an_empty_selection_says_what_the_lake_holds(selection, message):
    with pytest.raises(ExportError, match=message):
        ingested(SOURCES["deals"]()).export("out.stchx", **selection)


@pytest.mark.parametrize(
    ("out", "selection"),
    [
        ("out.bin", {}),
        ("a.qsh", {"timeframe": "1m"}),
        ("a.stchx", {"view": "orders"}),
        ("a.qsh", {"format": "ute"}),
    ],
)
def test_a_request_that_makes_no_sense_is_wrong_usage(out, selection):
    with pytest.raises(UsageError):
        ingested(SOURCES["deals"]()).export(out, **selection)


def test_an_export_overwrites_only_with_force_and_never_an_input_or_a_strangers_folder():
    data = stchx(bars(2))
    lake = ingested(put("in/a.stchx", data))
    put("old.stchx", "precious")
    put("mine/notes.txt", "precious")
    for out, options, message in (
        ("old.stchx", {}, "--force"),
        ("in/a.stchx", {"force": True}, "inputs are never changed"),
        ("in", {"force": True, "format": "stchx"}, "inputs are never changed"),
        ("mine", {"force": True, "format": "metastock"}, "holds other files"),
        ("lake/_catalog/x.stchx", {"force": True}, "the lake's own files"),
    ):
        with pytest.raises(ExportError, match=message):
            lake.export(out, **options)
    assert Path("old.stchx").read_text() == Path("mine/notes.txt").read_text() == "precious"
    lake.export("old.stchx", force=True)
    assert Path("old.stchx").read_bytes() == Path("in/a.stchx").read_bytes() == data


def test_a_damaged_data_file_is_never_exported(lake):
    lake.ingest(put("a.qsh", all_streams()))
    path = Path("lake", value(lake, "SELECT path FROM files WHERE table_name = 'qsh_deals'"))
    data = bytearray(path.read_bytes())
    data[data.index(b"\x28\xb5\x2f\xfd") + 14] ^= 1  # inside the first page's zstd frame
    path.write_bytes(data)
    with pytest.raises(LakeError, match="ticklake check"):
        lake.export("b.qsh", source="a.qsh")
    assert not Path("b.qsh").exists()


def test_a_timeframe_that_stored_bars_cannot_make_is_refused():
    with pytest.raises(ExportError, match="the bars of ABC are 1d"):
        ingested(SOURCES["stchx"]()).export("a.stchx", timeframe="1h")
