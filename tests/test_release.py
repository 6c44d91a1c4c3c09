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
import typer

import ingest
from ingest.cli.main import make_app
from ingest.formats import TABLES
from ingest.lake.catalog.entries import FORMAT_VERSION
from ingest.query.definitions import market_views
from tests.support.builders import metastock as ms
from tests.support.builders import ute
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import all_streams, quotes
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import ROOT, ingested, put, quietly, rows

HERE = Path(__file__).parent


def parameters(name, function):
    """A line for each, with its position if it has one, so that adding another changes none."""
    yield name
    for place, own in enumerate(inspect.signature(function).parameters.values()):
        if own.name != "self":
            default = "" if own.default is own.empty else f"={own.default!r}"
            yield f"{name}({'*' if own.kind is own.KEYWORD_ONLY else place}: {own.name}{default})"


def library():
    for name in ingest.__all__:
        thing = getattr(ingest, name)
        if inspect.isfunction(thing) or name in ("Lake", "Input", "ReadOptions", "WriteOptions"):
            yield from parameters(name, thing)
        else:
            yield f"{name}({thing.__base__.__name__})" if issubclass(thing, Exception) else name
        if inspect.isclass(thing):
            fields = (
                [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            )
            for member in {*fields, *(own for own in vars(thing) if own[0] != "_")}:
                function = vars(thing).get(member)
                yield from (
                    parameters(f"{name}.{member}", function)
                    if inspect.isfunction(function)
                    else [f"{name}.{member}"]
                )


def commands():
    return typer.main.get_command(make_app()).commands


def surface(lake):
    yield from library()
    for name, command in commands().items():
        yield from (
            f"ticklake {name} {flag}" for own in command.params for flag in own.opts + own.secondary_opts
        )
    views = [*market_views(), "sources", "instruments", "files", *TABLES]
    for view in [
        *views,
        "book('SBER', now())",
        "ohlcv('SBER', INTERVAL 1 DAY)",
        "ohlcv_all('1d')",
        "books('SBER', '1s')",
    ]:
        yield from (
            f"{view.partition('(')[0]}.{name} {kind}"
            for name, kind, *_ in rows(lake, f"DESCRIBE FROM {view}")
        )


def test_the_public_names_are_pinned():
    """A line may be added to the file for a new name. None may be changed or taken out."""
    pinned = (HERE / "public_names.txt").read_text().splitlines()
    now = set(surface(ingest.Lake(HERE / "lakes/version-2")))
    required = {re.sub(r"=.*\)$", ")", line) for line in now}  # an argument may become optional
    assert (now - set(pinned), set(pinned) - now - required) == (set(), set())


TABLE_FILES = {
    "bars": "date,open,high,low,close\n2024-03-04,1,2,1,2\n2024-03-05,1,2,1,2\n",
    "trades": "ts,price,size\n2024-03-04 10:00:00.123456789,1.5,0.25\n",
    "quotes": "ts,bid_price,ask_price\n2024-03-04 10:00,1,2\n",
    "depth": "ts,side,price,size\n2024-03-04 10:00,bid,1,2\n",
    "orders": "ts,action,side,price,size,order_id\n2024-03-04 10:00,add,bid,1,2,18446744073709551615\n",
}


def frozen_sources(version=2):
    """The files that a lake in tests/lakes was made of, in a folder called `frozen`."""
    put("frozen/all.qsh", all_streams())
    put("frozen/all.ute", ute.ute(ute.every_type()))
    put("frozen/bars.stchx", stchx(bars(3), b"btc/usdt"))
    put("frozen/SIM/2024-03-04.qrsdp", qrsdp(events(6), events(3, 6)))
    ms.one(ms.BAR, folder="frozen/ms")
    if version == 1:
        return ["frozen"]
    put("frozen/turn.qsh", quotes((0, [(100, -5)]), (10, [(100, 7)]), code="x:TURN::1:1"))
    tables = [put(f"frozen/{view}.csv", text) for view, text in TABLE_FILES.items()]
    if version > 2:  # These come one at a time, and end up in a merged file.
        for day in range(1, 6):
            text = f"ts,instrument,price,size\n2024-03-04 11:0{day},MERGED,{day},1\n"
            tables.append(put(f"frozen/merged-{day}.csv", text))
    return ["frozen", *tables]


@pytest.mark.parametrize("version", [f"version-{number}" for number in range(1, FORMAT_VERSION + 1)])
def test_a_lake_of_every_release_opens_whole(version):
    """These lakes are never made again: each is what a release wrote, with a checkpoint and later commits."""
    number = int(version.rpartition("-")[2])
    old, new = ingest.Lake(shutil.copytree(HERE / "lakes" / version, "old")), ingested(frozen_sources(number))
    assert old.check().integrity == []
    stored = {name for (name,) in rows(old, "SELECT table_name FROM files")}
    assert stored == set(TABLES) if number > 1 else len(stored) == 14
    for view in (*market_views(), *stored):
        query = f"SELECT * EXCLUDE (source_id) FROM {view} ORDER BY ALL"
        assert quietly(rows, old, query) == rows(new, query) != []
    if number > 1:  # which has a tagged version, retired files and a copy
        assert rows(ingest.Lake("old", as_of="first"), "SELECT count(*) FROM stchx_bars") == [(2,)]
        quietly(old.restore, "first")
        quietly(old.restore, old.log().to_list()[-2]["version"])
        shutil.rmtree("old/_catalog")
        assert len(quietly(old.repair).recovered) == len(rows(new, "FROM sources"))
    for name in ("all.qsh", "bars.stchx", "SIM/2024-03-04.qrsdp"):
        old.export(
            f"out/{name}", source=rows(old, f"SELECT source_id FROM sources WHERE uri LIKE '%/{name}'")[0][0]
        )
        assert Path("out", name).read_bytes() == Path("frozen", name).read_bytes()
    assert old.ingest(put("more.stchx", stchx(bars(1), b"MORE"))).ingested == 1


def test_the_wheel_has_the_sql_and_works_outside_the_checkout():
    hatchling = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        Path("dist").absolute(),
    ]
    subprocess.run(hatchling, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert Path("site/ingest/py.typed").exists()
    ingested(put("a.stchx", stchx(bars(3))))
    code = (
        "import ingest; print(ingest.__file__, ingest.Lake('../lake').sql('FROM bars').to_arrow().num_rows)"
    )
    ran = subprocess.run([sys.executable, "-c", code], cwd="site", capture_output=True, text=True)
    assert ran.stdout == f"{Path('site/ingest/__init__.py').absolute()} 3\n", ran.stderr
