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
from ingest.query.views.definitions import CATALOG_VIEWS, market_views
from tests.support.helpers import COMMAND, ROOT, cli_commands, rows


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def code_words(text):
    """Return the words that stand in backticks."""
    return {word for code in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"[\w-]+", code)}


def shell(code, **options):
    """Run a shell script in which `ticklake` is the code under test."""
    script = f'ticklake() {{ {shlex.join(COMMAND)} "$@"; }}\n{code}'
    return subprocess.run(["sh", "-ec", script], check=True, **options)


def transcript(block, monkeypatch):
    """Return a `console` block with what its commands really print."""
    shown = ""
    for command in re.findall(r"^\$ (.*)", block, re.MULTILINE):
        if command.startswith("export "):
            monkeypatch.setenv(*command.removeprefix("export ").split("="))
        printed = shell(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8").stdout
        shown += f"$ {command}\n{printed}"
    return shown.replace(f"file://{os.getcwd()}", "file:///…").replace(f"{os.getcwd()}/", "")


def stable_words(text):
    """Return a transcript's words, less file sizes, run times, source ids, and the rules under headings."""
    varying = r"[\d.]+ [kM]B|\b[0-9a-f]{16}\b|\S+ \S+\+00(?= +(ingest|restore))|(?<=566) +\d+|─+"
    return re.sub(varying, "", text).split()


PAGES = ("tutorial", "cookbook", "library", "views", "commands", *(f"formats/{name}" for name in FORMATS))


@pytest.mark.slow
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
            assert stable_words(transcript(code, monkeypatch)) == stable_words(code)
        elif "venv" not in code:
            shell(code)


# Where a row of bars has its columns
OHLC = slice(1, 5)
CLOSE = 4
VOLUME = 5


def recipe(heading):
    """Return the first code block under a heading of the cookbook."""
    return re.search(rf"## {heading}\n.*?```\w+\n(.*?)```", page("docs/cookbook.md"), re.DOTALL)[1]


@pytest.mark.slow
def test_the_recipes_give_what_plain_python_gives(ticklake, monkeypatch):
    ticklake("demo")
    monkeypatch.chdir("ticklake-demo")
    lake = ingest.Lake("lake")
    trades = rows(lake, "SELECT price, size FROM trades WHERE instrument = 'DEMO' ORDER BY seq")
    for weight, bar_size in (("1 / 500", 500), ("size / 5000", 5000)):
        prices_by_bar = {}
        total = 0
        for price, size in trades:
            prices_by_bar.setdefault(total // bar_size, []).append(price)
            total += size if weight.startswith("size") else 1
        recipe_bars = rows(lake, recipe("Tick, volume and value bars").replace("1 / 500", weight))
        expected = [(prices[0], max(prices), min(prices), prices[-1]) for prices in prices_by_bar.values()]
        assert [row[OHLC] for row in recipe_bars] == expected

    filled = rows(lake, recipe("Bars with the gaps filled"))
    assert [row for row in filled if row[VOLUME]] == rows(
        lake, "SELECT ts, open, high, low, close, volume FROM ohlcv('EURUSD', '1m')"
    )
    gaps = [(previous, row) for previous, row in pairwise(filled) if not row[VOLUME]]
    assert gaps
    assert all(gap[OHLC] == (previous[CLOSE],) * 4 for previous, gap in gaps)

    names = {}
    exec(recipe("A continuous futures series"), names)
    changes = names["series"].set_index("date")["close"].diff()
    for name, used in names["series"].groupby("instrument"):
        contract = lake.sql("FROM bars ORDER BY date", instrument=name).to_pandas()
        contract_changes = contract.set_index("date")["close"].diff()
        assert list(changes[used["date"]]) == pytest.approx(list(contract_changes[used["date"]]), nan_ok=True)


@pytest.mark.slow
def test_the_adjusted_prices_are_what_plain_python_gives(ticklake, monkeypatch):
    ticklake("demo")
    monkeypatch.chdir("ticklake-demo")
    names = {}
    exec(recipe("Prices adjusted for splits and dividends"), names)
    for symbol, actions in names["actions"].groupby("instrument"):
        bars = rows(
            ingest.Lake("lake"), "SELECT date, close, volume FROM bars ORDER BY date", instrument=symbol
        )
        closes = [close for _, close, _ in bars]
        volumes = [volume for _, _, volume in bars]
        for action in actions.itertuples():
            closes_before = [close for date, close, _ in bars if date < action.ex_date]
            for day in range(len(closes_before)):
                closes[day] *= (closes_before[-1] - action.dividend) / closes_before[-1] / action.split
                volumes[day] *= action.split
        adjusted = names["adjusted"].query("instrument == @symbol")
        assert list(adjusted["close"]) == pytest.approx(closes)
        assert list(adjusted["volume"]) == pytest.approx(volumes)


def test_ci_runs_the_readmes_test_command():
    (line,) = re.findall(r"^python3 -m venv .venv && (.*pytest)$", page("README.md"), re.MULTILINE)
    assert line.replace(".venv/bin/", "") in page(".ci/run")


@pytest.mark.parametrize("name", cli_commands())
def test_every_command_and_flag_is_documented_and_has_an_example(name, ticklake):
    text = page("docs/commands.md")
    shared_section, command_section = (
        text.partition(heading)[2].partition("\n## ")[0] for heading in ("## Shared flags", f"## `{name}`")
    )
    flags = {flag for option in cli_commands()[name].params for flag in option.opts if flag.startswith("--")}
    assert command_section
    assert flags - code_words(shared_section + command_section) == set()
    assert re.search(rf"Examples?:\n +ticklake {name}\b", ticklake(name, "--help").out)


@pytest.mark.parametrize("view", [*market_views(), *CATALOG_VIEWS, *TABLES])
def test_every_view_and_column_is_documented(view, tmp_path):
    text = page("docs/views.md")
    if view in TABLES:
        text = page(f"docs/formats/{TABLES[view].format}.md") + text.partition("## Market views")[0]
    columns = {name for name, *_ in rows(ingest.Lake(tmp_path), f"DESCRIBE {view}")}
    assert {view, *columns} - code_words(text) == set()


def test_every_config_key_and_library_name_is_documented():
    keys = {*config.TopKeys.model_fields, *config.SourceKeys.model_fields}
    assert keys - code_words(page("docs/job.md")) == set()
    classes = (ingest.Lake, ingest.Result, ingest.NativeFile)
    members = {name for public_class in classes for name in vars(public_class) if not name.startswith("_")}
    assert {*ingest.__all__, *members} - code_words(page("docs/library.md")) == set()


def test_every_link_leads_somewhere():
    for path in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8")):
            if target.startswith("https://"):  # Tests reach no other host.
                continue
            linked = path.parent / target if target else path
            assert linked.exists(), (path, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", page(linked), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in anchors, (path, anchor)
