"""Small things that many tests need."""

import json
import os
import random
import sys
import warnings
from pathlib import Path

import pytest

from ingest import FormatError, Lake, open_file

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
    path = Path(path).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def rows(lake, query, **narrowing):
    return [tuple(row.values()) for row in lake.sql(query, **narrowing).to_list()]


def value(lake, query, **narrowing):
    ((only,),) = rows(lake, query, **narrowing)
    return only


def quietly(call, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore"):
        return call(*arguments, **keywords)


def ingested(path, options=None, lake="lake"):
    """A lake with these files in it, none of which may fail."""
    lake = Lake(lake)
    report = lake.ingest(path, options)
    assert report.ok, report
    return lake


def failure(path, options=None):
    """Why the one source at this path fails. It must leave nothing in the lake."""
    report = quietly(Lake("refusing").ingest, path, options)
    (source,) = report.sources
    assert source.outcome == "failed"
    assert not list(Path("refusing").rglob("*.parquet"))
    return f"{source.name}: {source.error}"


def view_of(path, view, columns, options=None):
    """Some columns of a native file's view, with no lake."""
    found = open_file(path, options).read(view).to_list()
    return [tuple(row[name] for name in columns.split()) for row in found]


def restored(lake, name):
    """The bytes that the lake's one source is exported as."""
    lake.export(name, source=value(lake, "SELECT source_id FROM sources"), force=True)
    return Path(name).read_bytes()


def files_on_disk(folder="lake"):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.parquet"))


def live_files(lake):
    return sorted(path for (path,) in rows(lake, "SELECT path FROM files"))


def mutations(data, count, seed=0):
    """Copies with bytes overwritten, bits flipped, a stretch dropped or added, or the end cut off."""
    chance = random.Random(seed)
    for _ in range(count):
        copy = bytearray(data)
        for _ in range(chance.choice([1, 1, 2, 5])):
            at, kind = chance.randrange(len(copy) or 1), chance.randrange(6)
            if kind == 0:
                del copy[at:]
            elif kind == 1:
                del copy[at : at + chance.randint(1, 9)]
            elif kind == 2:
                copy[at:at] = chance.randbytes(chance.randint(1, 9))
            elif kind == 3:
                length = len(copy[at : at + chance.choice([2, 4, 8, 12])])
                copy[at : at + length] = chance.choice([b"\xff", b"\0", b"\x7f", b"\x80"]) * length
            elif copy:
                copy[at] ^= 1 << chance.randrange(8)
        yield bytes(copy)


def survives(path, data, count, opened=None):
    """Every mutation of a file gives rows or our own error, and the run has seen both."""
    outcomes = set()
    for mutated in mutations(data, count):
        put(path, mutated)
        try:
            quietly(lambda: open_file(opened or path).info())
            outcomes.add("rows")
        except FormatError:
            outcomes.add("error")
    assert outcomes == {"rows", "error"}


def commits(folder="lake"):
    return sorted(Path(folder, "_catalog/log").glob("*.commit"))


def run_of(commit):
    """Return the run that made a commit, which its first line names."""
    return json.loads(commit.read_bytes().partition(b"\n")[0])["run"]


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.write_bytes(data)


def mark_as_dead(run, folder="lake"):
    """The marker of a run on another machine, which has long been silent."""
    os.utime(put(f"{folder}/_catalog/writers/{run}.{'0' * 16}", ""), (1, 1))


def newest_version(lake):
    return quietly(lake.log).to_list()[-1]["version"]
