"""TOML jobs, as people really save them."""

import json
import shutil
from pathlib import Path

import pytest

from ingest import Lake
from ingest.formats import make_samples
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import ROOT, put, rows, value

JOB = 'lake = "озеро"\n\n[[sources]]\npath = "my [1] данные"\ninstrument = "Сбер"\n'


def instruments(folder):
    return [name for (name,) in rows(Lake(folder), "SELECT instrument FROM instruments ORDER BY 1")]


@pytest.mark.slow
def test_the_local_example_runs(ticklake):
    make_samples(Path("site/archive"))
    shutil.copytree(ROOT / "configs", "site/configs")
    report = json.loads(ticklake("ingest", "--config", "site/configs/local.toml", "--json").out)
    assert (report["ingested"], report["warnings"]) == (7, [])
    assert instruments("site/lake") == ["ACME", "BOLT", "DEMO", "DEMO-6.24", "SIM.A"]
    opening = "SELECT hour(min(ts)) AS h FROM orders WHERE format = 'qrsdp'"
    assert ticklake("sql", opening, "--config", "site/configs/local.toml", "--format", "csv").out == "h\n14\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_config_and_a_query_read_the_same_however_they_were_saved(ticklake, encoding, line_end):
    put("job [x]/my [1] данные/A.STCHX", stchx(bars(2)))
    put("job [x]/job.toml", JOB.replace("\n", line_end).encode(encoding))
    put(
        "q.sql",
        f"-- запрос{line_end}SELECT count(*) AS n{line_end}FROM bars WHERE instrument = 'Сбер';".encode(
            encoding
        ),
    )
    ticklake("ingest", "--config", "job [x]/job.toml")
    assert ticklake("sql", "--file", "q.sql", "--lake", "job [x]/озеро", "--format", "csv").out == "n\n2\n"


@pytest.mark.parametrize("path", ["'in\\new'", '"in\\\\new"', '"in/new/*.stchx"'])
def test_a_path_may_have_backslashes_or_a_glob(ticklake, path):
    put("in/new/a.stchx", stchx(bars(1)))
    ticklake("ingest", "--config", put("job.toml", f"sources = [{path}]"))
    assert instruments("lake") == ["ABC"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('laek = "x"', "unknown key 'laek'. Did you mean 'lake'?"),
        ('[[sources]]\npth = "x"', "unknown key 'pth' in source 1. Did you mean 'path'?"),
        ('[[sources]]\npath = "x"\nzone = "UTC"', "Did you mean 'timezone'?"),
        ('[[sources]]\npath = "x"\njobs = 2', "'jobs' in source 1 belongs at the top"),
        ('[[sources]]\ntimezone = "UTC"', "the key 'path' in source 1 is missing"),
        ('jobs = "many"', "'jobs': Input should be a valid integer"),
        ('timezone = "Moscow"', "Europe/Moscow"),
        ('lake = "C:\\data\\lake"', "in single quotes"),
        ('lake = "C:\\Users\\me"', "in single quotes"),
        ('lake = "data\\new"', "in single quotes"),
        ("lake = 'C:\\data'", "is a Windows path"),
        ("lake = ", "not valid TOML"),
        (JOB.encode("cp1251"), "line 1 is not UTF-8"),
    ],
)
def test_a_wrong_config_names_the_file_and_the_cause(ticklake, text, words):
    (line,) = ticklake("ingest", "--config", put("job.toml", text), status=2).err.splitlines()
    assert "job.toml: " in line
    assert words in line


def test_flags_then_the_environment_override_the_config(ticklake, monkeypatch):
    put("my [1] данные/a.stchx", stchx(bars(2))[:-1])
    put("other.stchx", stchx(bars(1), b"OTHER"))
    put("job.toml", f"strict = true\n{JOB}")
    ticklake("ingest", "--config", "job.toml", status=1)
    monkeypatch.setenv("TICKLAKE_LAKE", "from-env")
    ticklake("ingest", "--config", "job.toml", "--no-strict", "--instrument", "FLAG")
    ticklake("ingest", "other.stchx", "--config", "job.toml", "--lake", "from-flag")
    assert [instruments(name) for name in ("озеро", "from-env", "from-flag")] == [[], ["FLAG"], ["OTHER"]]


def test_sources_take_the_options_at_the_top_unless_they_have_their_own(ticklake):
    put("a.stchx", stchx(bars(1), b"A"))
    put("b.stchx", stchx(bars(1), b"B"))
    put("job.toml", 'timezone = "America/Lima"\nsources = ["a.stchx", {path = "b.stchx", timezone = "UTC"}]')
    ticklake("ingest", "--config", "job.toml")
    assert value(Lake(), "SELECT list(day(date) ORDER BY instrument) FROM bars") == [3, 4]


def test_a_path_on_the_command_line_keeps_its_sources_options_and_losing_them_warns(ticklake):
    put("in/a.stchx", stchx(bars(1)))
    put("job.toml", '[[sources]]\npath = "in"\ntimezone = "America/Lima"')
    ticklake("ingest", "--config", "job.toml")
    assert "1 unchanged" in ticklake("ingest", "in/a.stchx", "--config", "job.toml").out
    assert "its timezone is now 'UTC', not 'America/Lima'" in ticklake("ingest", "in").err
