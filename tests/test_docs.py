"""The docs' examples run, and nothing public is missing from them."""

import re
import shlex
import subprocess

import pytest

import ingest
from ingest.cli import config
from ingest.formats import TABLES
from ingest.query.definitions import CATALOG_VIEWS, market_views
from tests.helpers import COMMAND, ROOT, rows
from tests.test_release import commands


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def code_words(text):
    return {word for code in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"[\w-]+", code)}


@pytest.mark.parametrize(
    "name", ["README.md", "docs/cookbook.md", "docs/library.md", "docs/views.md", "docs/formats/table.md"]
)
def test_the_examples_run(name, ticklake, monkeypatch):
    ticklake("demo")
    if name != "README.md":
        monkeypatch.chdir("ticklake-demo")
    blocks = [
        block
        for block in re.findall(r"```(sh|sql|python)\n(.*?)```", page(name), re.DOTALL)
        if "venv" not in block[1]
    ]
    assert blocks
    for language, code in blocks:
        if language == "sql":
            assert rows(ingest.Lake("lake"), code)
        elif language == "python":
            exec(code, {})
        else:
            subprocess.run(["sh", "-ec", f'ticklake() {{ {shlex.join(COMMAND)} "$@"; }}\n{code}'], check=True)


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
    assert {*config._File.model_fields, *config._Source.model_fields} - code_words(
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
