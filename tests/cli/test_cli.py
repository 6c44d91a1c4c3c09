"""The command at a terminal, in a pipe, and as a new user meets it."""

import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import ingest
from ingest.formats import FORMATS, make_samples
from tests.cli.terminal import NO_PROGRESS_BAR, run_at_a_terminal
from tests.support.builders.qsh import V3_DEALS, all_streams, deals
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import COMMAND, ingested, put, rows

HOSTILE = "\x1b]0;pwned\x07\x9b2J"


@pytest.mark.slow
def test_the_demo_covers_every_format_and_can_be_run_again(ticklake):
    for _ in range(2):
        ran = ticklake("demo")
    assert "$ ticklake ingest samples " in ran.out
    lake = ingest.Lake("ticklake-demo/lake")
    assert {name for (name,) in rows(lake, "SELECT format FROM sources")} == set(FORMATS)
    assert lake.check(strict=True).ok
    original = Path("ticklake-demo/samples/qrsdp/simulation/2024-03-04.qrsdp")
    assert Path("ticklake-demo/exports/2024-03-04.qrsdp").read_bytes() == original.read_bytes()


def test_the_demo_leaves_other_peoples_folders_alone(ticklake):
    put("mine/lake/precious", "x")
    assert "not empty" in ticklake("demo", "mine", status=2).err


def test_help_and_version_load_no_heavy_library():
    code = "import sys; from ingest.cli.main import run"
    code += "; run(['--help']); run(['sql', '--help']); run(['--version'])"
    code += "; print({'duckdb', 'pyarrow', 'fsspec', 'numpy'} & sys.modules.keys())"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert out.endswith(f"ticklake {ingest.__version__}\nset()\n")


def test_the_shell_completes_commands():
    asking = {"_TICKLAKE_COMPLETE": "complete_bash", "COMP_WORDS": "ticklake in", "COMP_CWORD": "1"}
    completed = subprocess.run(COMMAND, env=os.environ | asking, capture_output=True, text=True)
    assert completed.stdout.split() == ["ingest", "inspect"]


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["ingest"], 2),
        (["sql"], 2),
        (["sql", "SELEC 1"], 1),
        (["sql", "SELECT 'x'::INTEGER", "--format", "json"], 1),
        (["sql", "--file", "none.sql"], 2),
        (["sql", "SELECT 1", "--start", "March"], 2),
        (["inspect", "none"], 1),
        (["sql", "SELECT 1", "--output", "x.txt"], 2),
        (["export", "x.qsh", "--source", "abcd"], 1),
        (["ls"], 1),
        (["ingest", ".", "--lake", "taken"], 1),
        (["ls", "--lake", "nosuch://x"], 1),
        (["plot", "X", "-o", "x.gif"], 2),
    ],
    ids=str,
)
def test_an_expected_failure_is_one_line_on_standard_error(ticklake, arguments, status):
    put("taken", "a file")
    ran = ticklake(*arguments, status=status)
    assert ran.out == ""
    assert ran.err.startswith("error: ")
    assert ran.err.count("\n") == 1


@pytest.mark.slow
def test_a_table_fits_the_window_and_says_what_it_left_out():
    query = "SELECT range AS n, repeat('я', 99) AS text, now() AS at, now() AS again FROM range(99)"
    shown = run_at_a_terminal("sql", query, **NO_PROGRESS_BAR)
    *table, columns, more = shown.splitlines()
    assert (len(table), max(map(len, table))) == (16, 60)
    assert columns.endswith("again")
    assert "first 14 rows" in more


@pytest.mark.slow
def test_text_from_a_file_sends_no_control_codes_to_a_terminal():
    put(f"in/{HOSTILE}.qsh", deals((9, 1, 1, 1), code=f"x:{HOSTILE}::1:1")[:-1] + b"\1\0")
    queries = [
        ["sql", "SELECT instrument FROM trades", "--format", kind] for kind in ("table", "csv", "json")
    ]
    for arguments in (["ingest", "in"], ["ls"], ["inspect", "in"], ["check"], *queries):
        shown = run_at_a_terminal(*arguments, columns=200)
        assert "pwned" in shown
        assert not any(code in shown for code in ("\x1b]", "\x07", "\x9b"))
        assert ("ingesting" in shown) == (arguments[0] == "ingest")  # the progress bar


@pytest.mark.slow
def test_the_first_run_says_that_it_compiles_even_where_it_cannot_cache_beside_the_source(tmp_path):
    shutil.copytree(Path(ingest.__file__).parent, "site/ingest", ignore=shutil.ignore_patterns("__pycache__"))
    put("site/ingest/formats/qsh/__pycache__", "a file, so that not even root can write in it")
    variables = {
        "PYTHONPATH": str(tmp_path / "site"),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "NUMBA_CACHE_DIR": "",
    }
    runs = [
        run_at_a_terminal("ingest", put(f"{n}.qsh", V3_DEALS), "--lake", str(n), columns=200, **variables)
        for n in range(2)
    ]
    assert [("Compiling" in shown, "1 ingested" in shown) for shown in runs] == [(True, True), (False, True)]


VALUES = """SELECT 1 AS one, 18446744073709551615::HUGEINT AS id, 125.92::DOUBLE AS price,
    0.57::FLOAT AS f, 'nan'::DOUBLE AS nan, NULL AS nothing, '' AS empty, 'a,"b"' || chr(10) || 'я' AS text,
    -1 AS one, TIMESTAMPTZ '2024-03-04 07:00:00.5+00' AS ts"""


def test_json_is_one_array_with_every_number_unquoted(ticklake):
    (row,) = json.loads(ticklake("sql", VALUES, "--format", "json").out)
    assert row == {
        "one": 1, "id": 2**64 - 1, "price": 125.92, "f": 0.57, "nan": None, "nothing": None, "empty": "",
        "text": 'a,"b"\nя', "one_1": -1, "ts": "2024-03-04 07:00:00.5+00",
    }  # fmt: skip
    assert ticklake("sql", "SELECT 1 WHERE false", "--format", "json").out == "[]\n"
    assert len(json.loads(ticklake("sql", "FROM range(200000)", "--format", "json").out)) == 200_000


def test_csv_keeps_text_as_it_is_and_tells_null_from_empty(ticklake):
    out = ticklake("sql", VALUES, "--format", "csv").out
    assert ',nan,,"","a,""b""\nя",-1,' in out
    assert list(csv.reader(io.StringIO(out)))[1][1:3] == ["18446744073709551615", "125.92"]


def test_csv_for_a_spreadsheet_has_no_formulas_but_keeps_negative_numbers(ticklake):
    query = """SELECT unnest(['=1+1', '+x', '-x', '@x', ' =x', 'a=b']) AS "=name", -1.5 AS n"""
    lines = ticklake("sql", query, "--spreadsheet-safe").out.splitlines()
    assert lines == ["'=name,n", *(f"{text},-1.5" for text in ("'=1+1", "'+x", "'-x", "'@x", "' =x", "a=b"))]


def test_an_output_file_is_whole_exact_and_not_overwritten(ticklake):
    ticklake("sql", VALUES, "--output", "out/a.parquet")
    assert pq.read_table("out/a.parquet")["id"].to_pylist() == [2**64 - 1]
    assert "--force" in ticklake("sql", "SELECT 1", "--output", "out/a.parquet", status=1).err
    late_failure = "SELECT CASE WHEN range < 900000 THEN 1 ELSE error('late') END FROM range(1000000)"
    assert "late" in ticklake("sql", late_failure, "--output", "out/b.csv", status=1).err
    assert os.listdir("out") == ["a.parquet"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "json", "parquet"])
def test_output_streams_and_ends_quietly_when_the_pipe_closes(kind):
    process = subprocess.Popen(
        [*COMMAND, "sql", f"FROM range({10**12})", "--format", kind],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    assert process.stdout.read(100)
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_ls_lists_instrument_view_span_rows_and_bytes(ticklake):
    ingested(put("a.stchx", stchx(bars(1500))))
    _heading, _rule, row = ticklake("ls").out.splitlines()
    assert row.split()[:6] == ["ABC", "1m", "bars", "2024-03-04", "2024-03-05", "1500"]
    (entry,) = json.loads(ticklake("ls", "--json").out)
    assert entry["bytes"] == next(Path("lake").rglob("*.parquet")).stat().st_size
    assert entry["last_ts"] == "2024-03-05 00:59:00+00"


def test_inspect_needs_no_lake(ticklake):
    put("a.qsh", all_streams())
    assert "instruments: SBER, Si-6.24" in ticklake("inspect", "a.qsh").out
    report = json.loads(ticklake("inspect", "a.qsh", "--json", "--view", "trades", "--rows", "1").out)
    assert report["format"] == "qsh"
    assert report["header"]["comment"] == "комментарий"
    assert report["views"]["trades"] == 3
    assert [row["price"] for row in report["first_rows"]] == [125.92]
    assert os.listdir() == ["a.qsh"]


@pytest.mark.slow
def test_plot_draws_whatever_the_lake_has(ticklake, monkeypatch):
    from ingest.jobs.plot import drawing

    make_samples(Path("in"))
    ingested(["in/qsh/DEMO.2024-03-04.Quotes.qsh", "in/stchx", "in/metastock", "in/qrsdp"])
    drawn, save = [], drawing.save
    monkeypatch.setattr(drawing, "save", lambda figure, *rest: drawn.append(figure) or save(figure, *rest))
    for arguments, title, marks in (
        (["SIM"], "SIM: 15m candles of trades", [52, 52]),
        (["BTC/USDT", "--timeframe", "1d"], "BTC/USDT: 1d candles of trade bars", [3, 3]),
        (["ACME"], "ACME: 1w candles of trade bars", [114, 114]),
        (["DEMO"], "DEMO: 5m candles of the mid price", [108]),
        (["DEMO", "--at", "2024-03-04T12:00"], "DEMO: the book at 2024-03-04 12:00:00 UTC", [10]),
        (["ACME", "--kind", "calendar"], "ACME: days covered, 2022-01-03 to 2024-03-04", [0]),
    ):
        ticklake("plot", *arguments, "--output", "chart.png", "--force")
        assert Path("chart.png").read_bytes().startswith(b"\x89PNG")
        assert (drawn[-1].get_suptitle(), [len(axes.patches) for axes in drawn[-1].axes]) == (title, marks)
    assert "Did you mean 'ACME'" in ticklake("plot", "acme", status=1).err


@pytest.mark.slow
def test_plot_without_matplotlib_names_the_extra():
    code = "import sys; sys.modules['matplotlib'] = None; from ingest.cli.main import main; main()"
    ran = subprocess.run([sys.executable, "-c", code, "plot", "X"], capture_output=True, text=True)
    assert (ran.returncode, "`plot` extra" in ran.stderr) == (1, True)


def test_no_output_replaces_an_input(ticklake):
    data = stchx(bars(2))
    ingested(put("in/a.png", data))
    for arguments in (["sql", "FROM bars", "--format", "csv"], ["plot", "ABC"]):
        assert "inputs are never changed" in ticklake(*arguments, "-o", "in/a.png", "--force", status=1).err
    assert Path("in/a.png").read_bytes() == data


@pytest.mark.slow
def test_a_narrow_window_drops_bookkeeping_before_prices():
    ingested(put("a.stchx", stchx(bars(2))))
    assert "close" in run_at_a_terminal("sql", "FROM bars", columns=100, **NO_PROGRESS_BAR).splitlines()[0]


def test_a_plan_is_shown_line_by_line(ticklake):
    plan = ticklake("sql", "EXPLAIN SELECT 1").out
    assert "\\n" not in plan
    assert len(plan.splitlines()) > 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["table", "csv"])
def test_ctrl_c_stops_a_query(kind):
    endless = "SELECT count(*) FROM range(3000000) a, range(3000000) b WHERE hash(a.range + b.range) = 1"
    query = f"COPY (SELECT 1) TO 'started.csv'; {endless}"
    process = subprocess.Popen(
        [*COMMAND, "sql", query, "--format", kind], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    try:
        while process.poll() is None and not Path("started.csv").exists():
            time.sleep(0.01)
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert ("Traceback" in process.communicate(timeout=60)[1], process.returncode) == (False, 130)
    finally:
        process.kill()
