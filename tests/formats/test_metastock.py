"""MetaStock folders: the floats, the three masters, and what vendors really deliver."""

import datetime as dt
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest import Lake, ReadOptions
from ingest.formats.metastock import floats
from tests.support.builders.metastock import BAR, data, master, one, security, two
from tests.support.helpers import (
    failure,
    files_on_disk,
    ingested,
    put,
    quietly,
    rows,
    survives,
    value,
    view_of,
)

VALUES = "open high low close volume open_interest"


def instruments(lake):
    return [name for (name,) in rows(lake, "SELECT instrument FROM instruments ORDER BY 1")]


def test_reads_and_writes_the_bytes_of_the_specification():
    spelled_out = bytes.fromhex(
        "00000200" + "00" * 24 + "80671795 00004081 00000082 00000081 85eb1180 0000c887 00000000"
    )
    master("MASTER", security())
    put("ms/F1.DAT", spelled_out)
    lake = ingested("ms")
    stored = rows(lake, f"SELECT date, timeframe, {VALUES.replace(' ', ', ')} FROM bars")
    assert stored == [(dt.date(2024, 3, 4), "1d", 1.5, 2, 1, 0.57, -100, 0)]
    lake.export("out", source="ms/F1.DAT")
    assert Path("out/F1.DAT").read_bytes() == spelled_out
    date = bytes.fromhex("80671795")
    expected = (
        b"\x01\x65\x00\x1c\x07\0\0" + b" " * 16 + b"\0\0" + date + date + b"D\0\0" + b"ABC".ljust(16) + b"\0"
    )
    assert Path("out/MASTER").read_bytes() == b"\1\0\1\0".ljust(53, b"\0") + expected


def test_a_price_is_the_shortest_decimal_of_its_float_and_encodes_back():
    random = np.random.default_rng(0)
    usual = np.round(random.uniform(0, 3000, 20_000), 3).astype(np.float32).view(np.uint32)
    powers = np.arange(1, 254, dtype=np.uint32) << 23
    ieee = np.concatenate([usual, powers, random.integers(1 << 23, 254 << 23, 40_000, dtype=np.uint32)])
    words = ((ieee >> 23) + 2) << 24 | ieee & 0x7FFFFF
    assert floats.shortest(words).tolist() == [float(str(number)) for number in ieee.view(np.float32)]
    anything = random.integers(1 << 24, 1 << 32, 60_000, dtype=np.uint32)
    for decode in (floats.shortest, floats.exact):
        assert (floats.encode(decode(anything)) == anything).all()


def test_volume_keeps_its_exact_value_and_a_zero_exponent_is_zero():
    one((*BAR[:5], 123_456_792, 1))
    put("ms/F1.DAT", Path("ms/F1.DAT").read_bytes()[:-4] + b"\xff\xff\xff\0")
    assert view_of("ms", "bars", "volume open_interest") == [(123_456_792, 0)]


@pytest.mark.parametrize(
    ("period", "minutes", "timeframe"),
    [
        (b"W", 0, "1w"),
        (b"M", 0, "1mo"),
        (b"Q", 0, "3mo"),
        (b"Y", 0, "12mo"),
        (b"D", 5, "1d"),
        (b"I", 60, "1h"),
    ],
)
def test_each_period_has_its_timeframe(period, minutes, timeframe):
    assert view_of(one(BAR, period=period, minutes=minutes), "bars", "timeframe") == [(timeframe,)]


@pytest.mark.parametrize(
    ("period", "stored", "expected"),
    [
        (b"D", (2, 1, 3, 4), (None, 2, 1, 3, 4, None)),
        (b"D", (9, 2, 1, 3, 4), (9, 2, 1, 3, 4, None)),
        (b"I", (93000, 9, 2, 1, 3, 4), (9, 2, 1, 3, 4, None)),
        (b"I", (93000, 3, 4), (None, None, None, 3, 4, None)),
    ],
)
def test_master_alone_gives_the_fields_by_their_count(period, stored, expected):
    folder = one((1240304, *stored), period=period, bits=(1 << len(stored) + 1) - 1, length=99)
    assert view_of(folder, "bars", VALUES) == [expected]


@pytest.mark.slow
@given(st.integers(1, 127), st.sampled_from([("MASTER", "EMASTER"), ("EMASTER",), ("XMASTER",)]), st.data())
def test_every_combination_of_fields_is_read_and_given_back(tmp_path_factory, bits, kinds, drawn):
    root = tmp_path_factory.mktemp("case")
    bits = bits << 1 | 1  # there is always a date
    has_time = bool(bits & 128)
    time_field = [93015] if has_time else []
    present = [name for name, bit in zip(VALUES.split(), (32, 2, 4, 8, 16, 64), strict=True) if bits & bit]
    numbers = st.integers(-99_999, 99_999).map(lambda n: n / 4)
    bars = drawn.draw(
        st.lists(
            st.tuples(st.dates(dt.date(1890, 1, 1), dt.date(2100, 1, 1)), *[numbers] * len(present)),
            max_size=4,
        )
    )
    raw = [(int(f"{day:%Y%m%d}") - 19_000_000, *time_field, *rest) for day, *rest in bars]
    one(*raw, kinds=kinds, folder=root / "ms", bits=bits, period=b"I" if has_time else b"D", minutes=5)
    lake = ingested(root / "ms", lake=root / "lake")
    assert rows(lake, f"SELECT {', '.join(['date', *present])} FROM bars ORDER BY seq") == bars
    lake.export(root / "out", source=root / "ms/F1.DAT")
    assert (root / "out/F1.DAT").read_bytes() == (root / "ms/F1.DAT").read_bytes()
    assert view_of(root / "out", "bars", f"unix_ns {VALUES}") == view_of(
        root / "ms", "bars", f"unix_ns {VALUES}"
    )


def test_times_are_in_the_sources_zone_and_come_back_from_a_clock_change():
    one((1240310, 23000, 5, 1), (1240310, 240000, 5, 1), period=b"I", bits=0x99)
    lake = ingested("ms", ReadOptions(timezone="America/New_York"))
    assert rows(lake, "SELECT timeframe, ts::VARCHAR FROM bars ORDER BY seq") == [
        ("tick", "2024-03-10 07:30:00+00"),
        ("tick", "2024-03-11 04:00:00+00"),
    ]
    lake.export("out", format="metastock")
    assert Path("out/F1.DAT").read_bytes() == Path("ms/F1.DAT").read_bytes()


def test_a_file_may_be_longer_than_its_count_and_a_shorter_one_is_partial(lake):
    two()
    put("ms/F1.DAT", data(BAR, BAR, count=2))
    put("ms/F2.DAT", data(BAR, BAR)[:-1])
    assert len(lake.ingest("ms").warnings) == 1
    assert rows(lake, "SELECT key, status, rows FROM sources ORDER BY 1") == [
        ("ABC D", "complete", 1),
        ("XYZ D", "partial", 1),
    ]


def test_master_wins_and_a_long_name_is_taken_only_where_the_symbol_agrees():
    two(["MASTER"])
    long_name = b"A name of more than sixteen"
    master("EMASTER", security(long_name=long_name), security(2, b"STALE", long_name=long_name, bits=0x1F))
    stored = rows(ingested("ms"), "SELECT instruments[1], header->>'name' FROM sources ORDER BY 1")
    assert stored == [("ABC", long_name.decode()), ("XYZ", "")]


def test_a_number_that_only_emaster_has_counts_if_its_file_is_there(lake):
    two()
    master("MASTER", security())
    master("EMASTER", security(), security(2, b"XYZ"), security(3, b"GONE"))
    assert lake.ingest("ms").warnings == []
    assert instruments(lake) == ["ABC", "XYZ"]


@pytest.mark.parametrize(
    "harm",
    [lambda sound: sound[:-9], lambda _: b"broken file\n", lambda _: b"\2\0" + b"\xee" * 157],
    ids=["cut", "a stub", "bad records"],
)
def test_a_broken_master_falls_back_on_the_others_with_a_warning(lake, harm):
    two()
    put("ms/MASTER", harm(Path("ms/MASTER").read_bytes()))
    ((name, _),) = lake.ingest("ms").warnings
    assert (name, instruments(lake)) == ("ms/MASTER", ["ABC", "XYZ"])


def test_a_folder_with_no_usable_master_fails():
    put("ms/F1.DAT", data(BAR))
    assert "no MASTER" in failure("ms")
    put("ms/MASTER", "<html>")
    assert "ms/MASTER: byte 6" in failure("ms")


def test_a_file_called_master_is_not_always_metastock(lake):
    put("in/refs/heads/master", "0123456789abcdef0123456789abcdef01234567\n")
    assert (lake.ingest("in").ok, lake.ingest("in").unrelated) == (True, 1)


def test_xmaster_adds_numbers_and_names_come_in_any_case(lake):
    master("MASTER", security()).rename("ms/master")
    master("XMASTER", security(300, b"XYZ"))
    put("ms/f1.mwd", data(BAR))
    put("ms/F300.dat", data(BAR))
    assert lake.ingest("ms").warnings == []
    assert instruments(lake) == ["ABC", "XYZ"]  # and identical data files are no copies


def test_missing_and_unlisted_files_are_warnings_and_like_ones_are_grouped(ticklake):
    master("MASTER", *(security(n, b"S%d" % n) for n in range(1, 60)))
    put("ms/F1.DAT", data(BAR))
    put("ms/F99.DAT", data(BAR))
    lines = ticklake("ingest", "ms").err.splitlines()
    assert lines[0] == "warning: ms/F99.DAT: no master lists it"
    assert "'S2', whose data file 'F2.DAT' is missing" in lines[1]
    assert len(lines) == 5
    assert "55 more like that" in lines[-1]


def test_a_security_may_be_empty_unnamed_or_share_its_symbol():
    master("MASTER", security(1, b"EMPTY"), security(7, b""), security(3), security(4, period=b"W"))
    put("ms/F1.DAT", data())
    for number in (7, 3, 4):
        put(f"ms/F{number}.DAT", data(BAR))
    lake = ingested("ms")
    query = "SELECT instrument, timeframe FROM bars ORDER BY ALL"
    lake.export("out", format="metastock")
    assert (
        rows(lake, query)
        == rows(ingested("out", lake="second"), query)
        == [("ABC", "1d"), ("ABC", "1w"), ("F7", "1d")]
    )
    assert value(Lake("second"), "SELECT header->>'symbol' FROM sources WHERE instruments = ['F7']") == ""


def test_a_reused_file_number_is_a_new_source(lake):
    lake.ingest(one(BAR))
    assert lake.ingest(one((1250304, *BAR[1:]), symbol=b"NEW")).ok
    assert instruments(lake) == ["ABC", "NEW"]


def test_text_ends_at_a_nul_and_is_in_a_code_page_that_can_be_put_right(lake):
    lake.ingest(one(BAR, symbol="Сбер  \0junk".encode("cp1251")))
    assert instruments(lake) == ["Ñáåð"]
    lake.ingest("ms", ReadOptions(codepage="cp1251"))
    assert instruments(lake) == ["Сбер"]


def test_a_dop_file_lists_the_columns(lake):
    one((1240304, 1, 2, 3, 4), bits=0x1F)
    put("ms/F1.DOP", '"DATE",0,0\r\n"OPEN",2,2\r\n"CLOSE",2,2\r\n"OI",0,0\r\n"VOL",0,0\r\n\x1a')
    assert view_of("ms", "bars", VALUES) == [(1, None, None, 2, 4, 3)]
    put("ms/F1.DOP", '"DATE",0,0\r\n')
    assert "the master's fields are used" in lake.ingest("ms").warnings[0][1]


@pytest.mark.parametrize(
    ("bar", "words"),
    [((1230229, 93000), "byte 32: impossible date 20230229"), ((1241301, 0), "impossible date 20241301"),
     ((1240304.5, 0), "impossible date"),
     ((0, 0), "impossible date"), ((1240304, 96100), "byte 36: impossible time 96100")],
)  # fmt: skip
def test_an_impossible_date_fails_that_security_alone_by_name(lake, bar, words):
    two()
    master("MASTER", security(), security(2, b"XYZ", period=b"I", bits=0x99))
    put("ms/F2.DAT", data((1240304, 0, 1, 1), (*bar, 1, 1), fields=4))
    (failed,) = [source for source in quietly(lake.ingest, "ms").sources if source.error]
    assert (failed.name, instruments(lake)) == ("ms/F2.DAT (XYZ I)", ["ABC"])
    assert words in failed.error


def test_a_bad_master_record_fails_that_security_alone(lake):
    two(["MASTER"])
    master("MASTER", security(), security(2, b"XYZ", period=b"?"))
    (failed,) = [source for source in quietly(lake.ingest, "ms").sources if source.error]
    assert (failed.name, failed.error) == ("ms/F2.DAT (XYZ)", "byte 106 of MASTER: unknown period '?'")
    assert instruments(lake) == ["ABC"]


def test_a_master_stands_for_the_folder_and_a_data_file_for_its_security():
    two()
    assert view_of("ms/EMASTER", "bars", "instrument") == [("ABC",), ("XYZ",)]
    assert view_of("ms/F2.DAT", "bars", "instrument") == [("XYZ",)]
    assert "would merge" in failure("ms", ReadOptions(instrument="X"))


def test_a_tree_of_folders_is_read_from_a_zip():
    one(BAR, folder="tree/a")
    one(BAR, folder="tree/b/c", symbol=b"XYZ")
    assert instruments(ingested(shutil.make_archive("all", "zip", "tree"))) == ["ABC", "XYZ"]


def test_a_daily_update_writes_only_the_changed_securities(lake):
    two()
    lake.ingest("ms")
    before = set(files_on_disk())
    two()
    put("ms/F2.DAT", data(BAR, (1240305, *BAR[1:])))
    assert [source.outcome for source in lake.ingest("ms").sources] == ["unchanged", "replaced"]
    assert before < set(files_on_disk())
    assert ["instrument=ABC" in path for path in set(files_on_disk()) - before] == [False]


@pytest.mark.parametrize("name", ["MASTER", "F1.DAT", "XMASTER"])
def test_mutated_files_give_rows_or_our_error(name):
    one(
        (1240304, 93000, *BAR[1:]),
        kinds=["XMASTER" if name == "XMASTER" else "MASTER"],
        period=b"I",
        bits=0xFF,
    )
    survives(f"ms/{name}", Path("ms", name).read_bytes(), 200, opened="ms")


def test_an_empty_first_data_file_is_partial(lake):
    two()
    put("ms/F1.DAT", b"")
    assert [source.partial for source in lake.ingest("ms").sources] == [True, False]
