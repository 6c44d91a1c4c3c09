"""The quick ways to read give what the plain one gives, and a Lake that is kept stays right."""

import io
import multiprocessing
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ingest import Lake, LakeError, ReadOptions, UsageError
from ingest.common.scope import EVERYTHING
from ingest.formats import TABLES, make_samples
from ingest.jobs.export import from_lake
from ingest.query.planning.plan import ViewPlan
from ingest.query.reading import arrow_reader, external_sort
from ingest.query.reading.runs import Run, cut_into_runs, planned_files
from ingest.query.session import Database, Session
from ingest.query.views.definitions import market_views
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import all_streams
from tests.support.builders.stchx import bars, stchx
from tests.support.frozen import fill_later_tables
from tests.support.helpers import DAY, MONDAY, ROOT, flip, ingested, put, quietly, rows, value

pytestmark = pytest.mark.filterwarnings("ignore::ingest.TicklakeWarning")


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Every format, with sources that overlap, hide each other's rows, and run backwards."""
    folder = tmp_path_factory.mktemp("mixed")
    make_samples(folder / "in")
    put(folder / "in/streams.qsh", all_streams())
    put(folder / "in/a.stchx", stchx(bars(90, step=DAY), b"A", b"1d"))
    put(folder / "in/b.stchx", stchx(bars(9, MONDAY + 40 * DAY, DAY, 7.0), b"A", b"1d"))
    put(folder / "in/back.stchx", stchx(bars(5, MONDAY + 600) + bars(5), b"BACK"))
    put(
        folder / "in/c.csv",
        "time,symbol,price,size\n1969-12-31 23:59:59.999999999,A,1,2\n2024-03-04 10:00:00,A,3,4\n",
    )
    lake = Lake(folder / "lake")
    report = quietly(lake.ingest, [folder / "in", folder / "in/c.csv"])
    assert report.ok, [source.error for source in report.sources]
    newer = put(folder / "newer.stchx", stchx(bars(3, MONDAY + 5 * DAY, DAY, 99.0), b"A", b"1d"))
    assert quietly(lake.ingest, newer, on_overlap="newest").ok
    return lake


def plainly(lake, query, **narrowing):
    """What a view of the user's reads cannot be planned, so it gets every file, and no short cut."""
    return lake.sql(f"CREATE VIEW unplanned AS {query}; FROM unplanned", **narrowing).to_arrow()


def as_sorted_text(table):
    """Return a table's rows in a form that ignores their order, and in which NaN equals itself."""
    columns = [column if column.type == "binary" else column.cast("string") for column in table.columns]
    return sorted(map(repr, zip(*(column.to_pylist() for column in columns), strict=True)))


@pytest.fixture(scope="module")
def every_table(tmp_path_factory):
    """A lake with rows in every stored table, and with times that microseconds do not hold."""
    lake = Lake(shutil.copytree(ROOT / "tests/lakes/version-2", tmp_path_factory.mktemp("every") / "lake"))
    times = pa.array([-1, 1_709_510_400_000_000_999], pa.timestamp("ns", "UTC"))
    received = pa.array([-1, None], times.type)
    lake.write(
        pa.table({"ts": times, "ts_recv": received, "price": [1.5, 2.5], "size": [1, 1]}), source="FINE"
    )
    fill_later_tables(lake)
    return lake


DECLARATIONS = [(table, view) for table in TABLES.values() for view in (table.name, *table.passes_through)]


@pytest.mark.slow
@pytest.mark.parametrize(("table", "view"), DECLARATIONS, ids=lambda part: getattr(part, "name", part))
def test_what_a_table_declares_to_pass_through_is_what_the_sql_gives(every_table, table, view):
    session = Session.on(every_table._handle, Database.SHARED)
    plan = ViewPlan(view, session.planner.segments(table.name, EVERYTHING))
    columns = ", ".join(f'"{name}"' for name in sorted(arrow_reader.passed_columns(table, view)))
    session.define_macros_of(view)
    by_sql = session.table(f"SELECT {columns} FROM ({session.select_of(plan)})")

    reader = arrow_reader.ArrowReader(session.lake, by_sql.schema, EVERYTHING, verifies=True, remembers=False)
    by_arrow = pa.Table.from_batches(reader.batches(planned_files(plan)), by_sql.schema)
    assert as_sorted_text(by_arrow) == as_sorted_text(by_sql) != []


@pytest.mark.slow
@pytest.mark.parametrize("view", [*market_views(), *TABLES])
def test_every_column_of_every_view_is_the_same_by_each_way(mixed, view):
    names = [name for name, *_ in rows(mixed, f"SELECT DISTINCT instrument FROM {view} ORDER BY 1 LIMIT 2")]
    keys = [(name, "ascending") for name in ("unix_ns", "source_id", "seq")]
    for narrowing in ({}, *({"instrument": name} for name in names if name)):
        plain = plainly(mixed, f"FROM {view} ORDER BY unix_ns, source_id, seq", **narrowing)
        read = mixed.read(view, **narrowing).read_all()
        picked = mixed.sql(f"FROM {view}", **narrowing).to_arrow()
        assert read.schema == picked.schema == plain.schema
        assert read.equals(plain)
        assert picked.sort_by(keys).equals(plain)


def test_columns_may_be_repeated_and_in_any_letter_case():
    lake = ingested([put(f"{name}.stchx", stchx(bars(2), name.encode())) for name in "AB"])
    closes = lake.read("bars").read_all()["close"]
    assert lake.read("bars", columns=["CLOSE", "close", "close"]).read_all().columns == [closes] * 3
    assert lake.replay("bars", columns=["Close"]).read_all().column(1) == closes


@pytest.mark.slow
@settings(max_examples=30)
@given(data=st.data())
def test_any_selection_is_the_same_by_each_way(mixed, data):
    held = data.draw(st.sampled_from(mixed.ls().to_list()))
    view = held["view"]
    name = held["instrument"]
    known = mixed.sql(f"FROM {view}").columns
    columns = data.draw(st.lists(st.sampled_from(known), min_size=1, max_size=5, unique=True))
    day = data.draw(st.dates(held["first_date"], held["last_date"]))
    narrowing = {
        "instrument": data.draw(st.sampled_from([None, name and [name], name and [name, "A"]])),
        "start": data.draw(st.sampled_from([None, day, f"{day} 10:00:00.001"])),
        "end": data.draw(st.sampled_from([None, day, f"{day} 12:00"])),
    }
    where = data.draw(
        st.sampled_from(
            [
                "",
                f"WHERE date >= '{day}'",
                f"WHERE date < '{day}' OR instrument = 'A'",
                "WHERE instrument IN ('A', 'DEMO')",
            ]
        )
    )
    select = f"SELECT {', '.join(columns)} FROM {view}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(external_sort, "LOAD_ROWS", data.draw(st.sampled_from([20_000, 1 << 18])))
        read = mixed.read(view, columns=columns, **narrowing).read_all()
    assert read.equals(plainly(mixed, f"{select} ORDER BY unix_ns, source_id, seq", **narrowing))
    picked = mixed.sql(f"{select} {where}", **narrowing).to_arrow()
    assert as_sorted_text(picked) == as_sorted_text(plainly(mixed, f"{select} {where}", **narrowing))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.ute", "run", "bars"])
def test_an_export_in_a_known_order_is_the_sorted_one(monkeypatch, name):
    lake = Lake("lake")
    for symbol in "BA":
        for day in (5, 4):
            lake.ingest(
                put(f"{symbol}/2024-03-0{day}.qrsdp", qrsdp(events(30, day))), ReadOptions(instrument=symbol)
            )
        lake.ingest(put(f"{symbol}.stchx", stchx(bars(70, step=DAY), symbol.encode())))
    how = {
        "run": {"format": "qrsdp"},
        "bars": {"format": "stchx"},
        "out.ute": {"view": "trades", "instrument": "A"},
    }[name]
    passed_on = []

    def with_nothing_in_order(plans, tables):
        runs = cut_into_runs(plans, tables)
        passed_on.extend(run.is_ordered for run in runs)
        return [Run([file for run in runs for file in run.files], is_ordered=False, rows=0)]

    lake.export(f"passed/{name}", **how)
    monkeypatch.setattr(from_lake, "cut_into_runs", with_nothing_in_order)
    lake.export(f"sorted/{name}", **how)
    assert set(passed_on) == {True}
    assert contents_below("passed") == contents_below("sorted") != {}


def contents_below(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_each_call_sees_the_lake_as_it_is_and_results_in_hand_do_not_change():
    lake = ingested(put("a.stchx", stchx(bars(2))))
    held = [lake.sql("SELECT close FROM bars"), lake.sql("SELECT close + 0 AS close FROM bars")]
    reader = lake.read("bars")
    Lake("lake").ingest(put("a.stchx", stchx(bars(5))))
    assert value(lake, "SELECT count(*) FROM bars") == lake.read("bars").read_all().num_rows == 5
    assert [len(result.to_list()) for result in held] == [2, 2]
    assert reader.read_all().num_rows == 2
    Lake("lake").remove("a.stchx")
    assert rows(lake, "SELECT close FROM bars") == []


def test_what_one_call_sets_or_creates_is_not_there_for_the_next():
    lake = ingested(put("a.stchx", stchx(bars(2))))
    lake.sql("SET GLOBAL TimeZone = 'Asia/Tokyo'; CREATE TABLE trades AS SELECT 1; SELECT 1").to_list()
    assert rows(lake, "SELECT current_setting('TimeZone'), count(*) FROM trades") == [("UTC", 0)]


def test_a_damaged_file_is_noticed_by_a_lake_that_has_read_it_before():
    lake = ingested(put("a.stchx", stchx(bars(200))))
    assert lake.read("bars").read_all().num_rows == len(rows(lake, "SELECT close FROM bars")) == 200
    flip(next(Path("lake").rglob("*.parquet")), 100)
    for reading in (lambda: lake.read("bars").read_all(), lambda: rows(lake, "SELECT close FROM bars")):
        with pytest.raises((LakeError, OSError), match="checksum"):
            reading()


def counts(lake, number):
    name = f"S{number % 4}"
    total = lake.sql("SELECT count(*) AS n FROM ohlcv(?, '1m')", [name]).to_list()[0]["n"]
    return total, lake.read("bars", instrument=name).read_all().num_rows


@pytest.fixture
def warm(lake):
    lake.ingest([put(f"{n}.stchx", stchx(bars(n + 1), b"S%d" % n)) for n in range(4)])
    assert counts(lake, 0) == (1, 1)
    return lake


@pytest.mark.slow
def test_threads_share_a_lake(warm):
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(counts, [warm] * 24, range(24))) == [(n % 4 + 1,) * 2 for n in range(24)]


@pytest.mark.slow
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_process_and_a_pickle_share_a_lake(warm):
    context = multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(target=lambda: answers.put(counts(warm, 2)), daemon=True)
    child.start()
    assert answers.get(timeout=60) == (3, 3)
    child.join()
    assert counts(warm, 3) == counts(pickle.loads(pickle.dumps(warm)), 3) == (4, 4)


def test_both_sides_of_an_asof_join_open_only_their_own_files():
    for symbol in "AB":
        for day in (4, 5):
            lake = ingested(
                put(f"{symbol}/2024-03-0{day}.qrsdp", qrsdp(events(30, day))), ReadOptions(instrument=symbol)
            )
    query = (
        "SELECT t.seq, o.seq FROM trades t ASOF JOIN orders o ON t.instrument = o.instrument "
        "AND t.date = o.date "
        "AND t.unix_ns > o.unix_ns WHERE t.instrument = 'A' AND t.date = '2024-03-05' ORDER BY 1"
    )
    whole = [tuple(row.values()) for row in plainly(lake, query).to_pylist()]
    for path in Path("lake").rglob("*.parquet"):
        if "date=2024-03-05/instrument=A" not in path.as_posix():
            path.unlink()
    assert rows(lake, query) == whole != []


def test_a_result_keeps_the_parameters_that_it_was_given():
    lake = ingested([put(f"{name}.stchx", stchx(bars(2), name.encode())) for name in "AB"])
    parameters = {"name": "A"}
    held = lake.sql("SELECT instrument FROM bars WHERE instrument = $name", parameters)
    parameters["name"] = "B"
    assert held.to_reader().read_all()["instrument"].to_pylist() == ["A", "A"]


def test_a_result_can_be_used_while_it_streams_and_after_its_files_are_retired(lake):
    lake.ingest(put("a.stchx", stchx(bars(2))))
    query = "SELECT count(*) AS n FROM bars, range(100000) AS r(k) GROUP BY k"
    held = lake.sql(query)
    unused = lake.sql(query)
    stream = held.to_reader()
    first = stream.read_next_batch()
    assert held.to_list()[0] == {"n": 2}
    assert len(first) + len(stream.read_all()) == 100_000
    lake.ingest(put("a.stchx", stchx(bars(3))))
    out = io.BytesIO()
    unused.write(out, "csv")
    assert out.getvalue() == b"n\n" + b"2\n" * 100_000


def test_a_result_that_is_used_in_turn_is_asked_only_once(monkeypatch):
    held = ingested(put("a.stchx", stchx(bars(2)))).sql("SELECT count(*) AS n FROM bars")
    monkeypatch.delattr(Session, "define")
    assert (repr(held).split()[-1], held.to_list(), held.columns) == ("2", [{"n": 2}], ["n"])


def test_a_query_whose_files_are_retired_as_it_starts_answers_as_the_lake_was(lake, monkeypatch):
    lake.ingest(put("a.stchx", stchx(bars(2))))
    define = Session._create
    query = "SELECT count(close) FROM bars"
    rows(lake, query)  # after which nothing is defined before the catalog is read

    def racing(*arguments):
        monkeypatch.setattr(Session, "_create", define)
        Lake("lake").ingest(put("a.stchx", stchx(bars(3))))
        define(*arguments)

    monkeypatch.setattr(Session, "_create", racing)
    assert rows(lake, query) == [(2,)]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_process_can_use_a_result_of_its_parent():
    held = ingested(put("a.stchx", stchx(bars(2)))).sql("SELECT count(*) AS n FROM bars")
    context = multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(target=lambda: answers.put(held.to_list()), daemon=True)
    child.start()
    assert answers.get(timeout=60) == [{"n": 2}]
    child.join()


@pytest.mark.parametrize("ending", ["; -- all; of them", "; /* é */ ;\n-- end\n"])
@pytest.mark.parametrize("before", ["", "SELECT 0; "])
def test_a_comment_may_follow_the_last_semicolon(lake, before, ending):
    out = io.BytesIO()
    lake.sql(f"{before}SELECT 'é;' AS a{ending}").write(out, "csv")
    assert out.getvalue().decode() == 'a\n"é;"\n'


def test_large_ids_reach_pandas_whole_beside_nulls(lake):
    ids = [2**60 + 1, 2**60 + 2, None]
    times = pa.array([1_709_510_400 + n for n in range(3)], pa.timestamp("s", "UTC"))
    lake.write(pa.table({"ts": times, "price": [1.0] * 3, "size": [1.0] * 3, "trade_id": ids}), source="A")
    for read in (lake.read, lake.replay):
        assert read("trades").read_pandas()["trade_id"][:2].tolist() == ids[:2]
        assert read("trades").read_next_batch().to_pandas()["trade_id"][:2].tolist() == ids[:2]


def test_a_frames_named_index_is_a_column():
    lake = ingested([put(f"{name}.stchx", stchx(bars(2), name.encode())) for name in "AB"])
    weights = pd.DataFrame({"instrument": ["A"], "weight": [1]}).set_index("instrument")
    query = "SELECT count(*) FROM bars WHERE instrument IN (SELECT instrument FROM w)"
    assert rows(lake, query, tables={"w": weights}) == [(2,)]
    assert lake.read("bars", columns=pd.Index(["ts", "close"])).schema.names == ["ts", "close"]


@pytest.mark.parametrize(
    "call",
    [
        lambda lake: lake.sql("FROM bars", tables=pd.DataFrame({"a": [1]})),
        lambda lake: lake.sql("FROM bars", instrument=["A", None]),
        lambda lake: lake.sql("FROM bars", start=pd.NaT),
        lambda lake: lake.read(["trades", "quotes"]),
    ],
)
def test_a_wrong_argument_is_our_own_error(lake, call):
    with pytest.raises(UsageError):
        call(lake)
