"""What a release has promised: its names, its lakes, and a wheel that works."""

import dataclasses
import inspect
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import ingest
from ingest.formats import TABLES
from ingest.lake.catalog.entries import FORMAT_VERSION
from ingest.query.views.definitions import market_views
from tests.support.builders.stchx import bars, stchx
from tests.support.frozen import EXPORTED_BYTE_FOR_BYTE, FROZEN_LAKES, frozen_lake, frozen_sources
from tests.support.helpers import ROOT, cli_commands, ingested, put, quietly, rows, value

TABLES_ADDED_AFTER_VERSION_3 = {"table_depth_removals"}


def function_lines(name, function):
    """Yield a line for a function and for each parameter, so that adding a parameter changes no line."""
    yield name
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name == "self":
            continue
        place = "*" if parameter.kind is parameter.KEYWORD_ONLY else position
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({place}: {parameter.name}{default})"


def member_lines(name, public_class):
    members = {member for member in vars(public_class) if not member.startswith("_")}
    if dataclasses.is_dataclass(public_class):
        members |= {field.name for field in dataclasses.fields(public_class)}
    for member in members:
        definition = vars(public_class).get(member)
        if inspect.isfunction(definition):
            yield from function_lines(f"{name}.{member}", definition)
        else:
            yield f"{name}.{member}"


def library_lines():
    classes_that_users_call = ("Lake", "Input", "ReadOptions", "WriteOptions")
    for name in ingest.__all__:
        definition = getattr(ingest, name)
        if inspect.isfunction(definition) or name in classes_that_users_call:
            yield from function_lines(name, definition)
        elif issubclass(definition, Exception):
            yield f"{name}({definition.__base__.__name__})"
        else:
            yield name
        if inspect.isclass(definition):
            yield from member_lines(name, definition)


def flag_lines():
    for name, command in cli_commands().items():
        for parameter in command.params:
            for flag in parameter.opts + parameter.secondary_opts:
                yield f"ticklake {name} {flag}"


def column_lines(lake):
    views = [*market_views(), "sources", "instruments", "files", *TABLES]
    macros = [
        "book('SBER', now())",
        "ohlcv('SBER', INTERVAL 1 DAY)",
        "ohlcv_all('1d')",
        "books('SBER', '1s')",
    ]
    for relation in views + macros:
        name, _, _arguments = relation.partition("(")
        for column, sql_type, *_ in rows(lake, f"DESCRIBE FROM {relation}"):
            yield f"{name}.{column} {sql_type}"


def test_the_public_names_are_pinned():
    """A line may be added to the file for a new name. None may be changed or taken out."""
    pinned = set((ROOT / "tests/public_names.txt").read_text().splitlines())
    present = {*library_lines(), *flag_lines(), *column_lines(ingest.Lake(FROZEN_LAKES / "version-2"))}
    without_defaults = {re.sub(r"=.*\)$", ")", line) for line in present}  # an argument may become optional
    assert present - pinned == set()
    assert pinned - present - without_defaults == set()


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_lake_of_every_release_opens_whole(version):
    """These lakes are never made again: each is what a release wrote, with a checkpoint and later commits."""
    old = frozen_lake(f"version-{version}", "old")
    new = ingested(frozen_sources(version))
    assert old.check().integrity == []
    stored_tables = {name for (name,) in rows(old, "SELECT table_name FROM files")}
    if version == 1:
        assert len(stored_tables) == 14
    else:
        assert stored_tables == set(TABLES) - TABLES_ADDED_AFTER_VERSION_3
    for view in (*market_views(), *stored_tables):
        query = f"SELECT * EXCLUDE (source_id) FROM {view} ORDER BY ALL"
        assert quietly(rows, old, query) == rows(new, query) != []

    if version > 1:  # which has a tagged version, retired files and a copy
        assert rows(ingest.Lake("old", as_of="first"), "SELECT count(*) FROM stchx_bars") == [(2,)]
        quietly(old.restore, "first")
        quietly(old.restore, old.log().to_list()[-2]["version"])
        shutil.rmtree("old/_catalog")
        assert len(quietly(old.repair).recovered) == len(rows(new, "FROM sources"))

    for name in EXPORTED_BYTE_FOR_BYTE:
        source_id = value(old, f"SELECT source_id FROM sources WHERE uri LIKE '%/{name}'")
        old.export(f"out/{name}", source=source_id)
        assert Path("out", name).read_bytes() == Path("frozen", name).read_bytes()
    assert old.ingest(put("more.stchx", stchx(bars(1), b"MORE"))).ingested == 1


@pytest.mark.slow
def test_the_wheel_has_the_sql_and_works_outside_the_checkout():
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel"]
    subprocess.run(
        [*build, "--directory", Path("dist").absolute()], cwd=ROOT, check=True, capture_output=True
    )
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert Path("site/ingest/py.typed").exists()
    ingested(put("a.stchx", stchx(bars(3))))
    code = (
        "import ingest; print(ingest.__file__, ingest.Lake('../lake').sql('FROM bars').to_arrow().num_rows)"
    )
    process = subprocess.run([sys.executable, "-c", code], cwd="site", capture_output=True, text=True)
    assert process.stdout == f"{Path('site/ingest/__init__.py').absolute()} 3\n", process.stderr
