"""The docs' examples run, and nothing public is missing from them."""

import os
import re
import shlex
import subprocess
from itertools import pairwise

import pytest

import ingest
from ingest.cli import config
from ingest.formats import FORMATS, TABLES
from ingest.query.definitions import CATALOG_VIEWS, market_views
from tests.support.helpers import COMMAND, ROOT, rows
from tests.test_release import commands


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def code_words(text):
    return {word for code in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"[\w-]+", code)}


def shell(code, **more):
    script = f'ticklake() {{ {shlex.join(COMMAND)} "$@"; }}\n{code}'
    return subprocess.run(["sh", "-ec", script], check=True, **more)


def transcript(block, monkeypatch):
    """A `console` block with what its commands really print."""
    shown = ""
    for command in re.findall(r"^\$ (.*)", block, re.MULTILINE):
        if command.startswith("export "):
            monkeypatch.setenv(*command.removeprefix("export ").split("="))
        said = shell(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8").stdout
        shown += f"$ {command}\n{said}"
    return shown.replace(f"file://{os.getcwd()}", "file:///…").replace(f"{os.getcwd()}/", "")


def steady(text):
    """Less the sizes of files, the times of runs and the ids of sources, and the widths that they set."""
    varying = r"[\d.]+ [kM]B|\b[0-9a-f]{16}\b|\S+ \S+\+00(?= +(ingest|restore))|(?<=566) +\d+|─+"
    return re.sub(varying, "", text).split()


PAGES = ("tutorial", "cookbook", "library", "views", "commands", *(f"formats/{name}" for name in FORMATS))


@pytest.mark.parametrize("name", ["README.md", *(f"docs/{name}.md" for name in PAGES)])
def test_the_examples_run(name, ticklake, monkeypatch):
    ticklake("demo")
    if name != "README.md":
        monkeypatch.chdir("ticklake-demo")
    blocks = re.findall(r"```(sh|sql|python|console)\n(.*?)```", page(name), re.DOTALL)
    assert blocks
    for language, code in blocks:
        if language == "sql":
            assert rows(ingest.Lake("lake"), code)
        elif language == "python":
            exec(code, {})
        elif language == "console":
            assert steady(transcript(code, monkeypatch)) == steady(code)
        elif "venv" not in code:
            shell(code)


def recipe(heading):
    return re.search(rf"## {heading}\n.*?```\w+\n(.*?)```", page("docs/cookbook.md"), re.DOTALL)[1]


def test_the_recipes_give_what_plain_python_gives(ticklake, monkeypatch):
    ticklake("demo")
    monkeypatch.chdir("ticklake-demo")
    lake = ingest.Lake("lake")
    trades = rows(lake, "SELECT price, size FROM trades WHERE instrument = 'DEMO' ORDER BY seq")
    for weight, of, full in (("1 / 500", lambda size: 1, 500), ("size / 5000", lambda size: size, 5000)):
        bars, total = {}, 0
        for price, size in trades:
            bars.setdefault(total // full, []).append(price)
            total += of(size)
        made = rows(lake, recipe("Tick, volume and value bars").replace("1 / 500", weight))
        assert [row[1:5] for row in made] == [(own[0], max(own), min(own), own[-1]) for own in bars.values()]
    filled = rows(lake, recipe("Bars with the gaps filled"))
    assert [row for row in filled if row[5]] == rows(
        lake, "SELECT ts, open, high, low, close, volume FROM ohlcv('EURUSD', '1m')"
    )
    assert {row[1:5] == (before[4],) * 4 for before, row in pairwise(filled) if not row[5]} == {True}
    exec(recipe("A continuous futures series"), names := {})
    changes = names["series"].set_index("date")["close"].diff()
    for name, used in names["series"].groupby("instrument"):
        own = (
            lake.sql("FROM bars ORDER BY date", instrument=name).to_pandas().set_index("date")["close"].diff()
        )
        assert list(changes[used["date"]]) == pytest.approx(list(own[used["date"]]), nan_ok=True)


def test_ci_runs_the_readmes_test_command():
    (line,) = re.findall(r"^python3 -m venv .venv && (.*pytest)$", page("README.md"), re.MULTILINE)
    assert line.replace(".venv/bin/", "") in page(".ci/run")


@pytest.mark.parametrize("name", commands())
def test_every_command_and_flag_is_documented_and_has_an_example(name, ticklake):
    text = page("docs/commands.md")
    shared, own = (
        text.partition(heading)[2].partition("\n## ")[0] for heading in ("## Shared flags", f"## `{name}`")
    )
    flags = {flag for option in commands()[name].params for flag in option.opts if flag.startswith("--")}
    assert own
    assert flags - code_words(shared + own) == set()
    assert re.search(rf"Examples?:\n +ticklake {name}\b", ticklake(name, "--help").out)


@pytest.mark.parametrize("view", [*market_views(), *CATALOG_VIEWS, *TABLES])
def test_every_view_and_column_is_documented(view, tmp_path):
    text = page("docs/views.md")
    if view in TABLES:
        text = page(f"docs/formats/{TABLES[view].format}.md") + text.partition("## Market views")[0]
    columns = {name for name, *_ in rows(ingest.Lake(tmp_path), f"DESCRIBE {view}")}
    assert {view, *columns} - code_words(text) == set()


def test_every_config_key_and_library_name_is_documented():
    assert {*config.TopKeys.model_fields, *config.SourceKeys.model_fields} - code_words(
        page("docs/job.md")
    ) == set()
    classes = (ingest.Lake, ingest.Result, ingest.NativeFile)
    members = {name for own in classes for name in vars(own) if not name.startswith("_")}
    assert {*ingest.__all__, *members} - code_words(page("docs/library.md")) == set()


def test_every_link_leads_somewhere():
    for path in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8")):
            assert (path.parent / target).exists(), (path, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", page(path.parent / target), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings
                ], anchor
