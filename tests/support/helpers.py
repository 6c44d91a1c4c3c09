"""Small things that many tests need."""

import json
import os
import random
import sys
import warnings
import zipfile
from pathlib import Path

import pytest
import typer

from ingest import FormatError, Lake, open_file
from ingest.cli.main import make_app

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
CORPUS = SHARED / "corpus"
COMMAND = [sys.executable, "-m", "ingest"]
needs_corpus = pytest.mark.skipif(
    not CORPUS.is_dir(), reason="the corpus of real files is not beside this checkout"
)

DAY = 86_400
MONDAY = 1_709_510_400  # 2024-03-04 00:00 UTC


def put(path, data):
    """Write bytes or text to a file, with any folders that it needs, and return its absolute path."""
    path = Path(path).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def rows(lake, query, **narrowing):
    """Return a query's rows as tuples."""
    return [tuple(row.values()) for row in lake.sql(query, **narrowing).to_list()]


def value(lake, query, **narrowing):
    """Return the only value of a query's only row."""
    ((only,),) = rows(lake, query, **narrowing)
    return only


def quietly(call, *arguments, **keywords):
    """Make a call with warnings ignored, and return its result."""
    with warnings.catch_warnings(action="ignore"):
        return call(*arguments, **keywords)


def ingested(path, options=None, lake="lake"):
    """Return a lake with these files in it, none of which may fail."""
    lake = Lake(lake)
    report = lake.ingest(path, options)
    assert report.ok, report
    return lake


def failure(path, options=None):
    """Return why the one source at this path fails. It must leave nothing in the lake."""
    report = quietly(Lake("refusing").ingest, path, options)
    (source,) = report.sources
    assert source.outcome == "failed"
    assert not list(Path("refusing").rglob("*.parquet"))
    return f"{source.name}: {source.error}"


def view_of(path, view, columns, options=None):
    """Return some columns of a native file's view, with no lake."""
    records = open_file(path, options).read(view).to_list()
    return [tuple(row[name] for name in columns.split()) for row in records]


def restored(lake, name):
    """Return the bytes that the lake's one source is exported as."""
    lake.export(name, source=value(lake, "SELECT source_id FROM sources"), force=True)
    return Path(name).read_bytes()


def files_on_disk(folder="lake"):
    """Return the path in the lake of every Parquet file that is there."""
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.parquet"))


def live_files(lake):
    """Return the path in the lake of every data file that the catalog lists."""
    return sorted(path for (path,) in rows(lake, "SELECT path FROM files"))


def mutations(data, count, seed=0):
    """Yield copies with bytes overwritten, bits flipped, a stretch dropped or added, or the end cut off."""
    chance = random.Random(seed)
    for _ in range(count):
        copy = bytearray(data)
        for _ in range(chance.choice([1, 1, 2, 5])):
            at = chance.randrange(len(copy) or 1)
            harm = chance.choice(["cut", "drop", "insert", "overwrite", "flip", "flip"])
            if harm == "cut":
                del copy[at:]
            elif harm == "drop":
                del copy[at : at + chance.randint(1, 9)]
            elif harm == "insert":
                copy[at:at] = chance.randbytes(chance.randint(1, 9))
            elif harm == "overwrite":
                length = len(copy[at : at + chance.choice([2, 4, 8, 12])])
                copy[at : at + length] = chance.choice([b"\xff", b"\0", b"\x7f", b"\x80"]) * length
            elif copy:
                copy[at] ^= 1 << chance.randrange(8)
        yield bytes(copy)


def survives(path, data, count, opened=None):
    """Check that every mutation of a file gives rows or a FormatError, and that both happen."""
    results = set()
    for mutated in mutations(data, count):
        put(path, mutated)
        try:
            quietly(lambda: open_file(opened or path).info())
            results.add("rows")
        except FormatError:
            results.add("error")
    assert results == {"rows", "error"}


def commits(folder="lake"):
    """Return the paths of the catalog's commits, oldest first."""
    return sorted(Path(folder, "_catalog/log").glob("*.commit"))


def run_of(commit):
    """Return the run that made a commit, which its first line names."""
    return json.loads(commit.read_bytes().partition(b"\n")[0])["run"]


def flip(path, at):
    """Flip one bit of the byte at an offset."""
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.write_bytes(data)


def mark_as_dead(run, folder="lake"):
    """Leave the marker of a run on another machine, which has long been silent."""
    os.utime(put(f"{folder}/_catalog/writers/{run}.{'0' * 16}", ""), (1, 1))


def newest_version(lake):
    return quietly(lake.log).to_list()[-1]["version"]


def outcomes(report):
    return [source.outcome for source in report.sources]


def first_warning(report):
    """Return the text of an ingest report's first warning."""
    _source_name, text = report.warnings[0]
    return text


def source_paths(lake):
    """Return the sources' URIs, sorted, from below the test's folder."""
    test_folder = f"/{Path.cwd().name}/"
    return sorted(uri.split(test_folder)[1] for (uri,) in rows(lake, "SELECT uri FROM sources"))


def retired_files():
    return list(Path("lake/_history").rglob("*.retired"))


def file_contents(folder):
    """Return the bytes of every file below a folder, by path."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def modification_times(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*")}


def zipped(name, members, method=zipfile.ZIP_DEFLATED):
    """Write a .zip from a dictionary of names and bytes, and return its name."""
    with zipfile.ZipFile(name, "w", method) as archive:
        for member, data in members.items():
            archive.writestr(member, data)
    return name


def cli_commands():
    """Return the command line's commands, by name."""
    return typer.main.get_command(make_app()).commands
