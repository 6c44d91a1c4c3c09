"""The benchmarks' inputs: real files where a data folder has them, and seeded ones of any size."""

import json
import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import duckdb
import numpy as np

from ingest import Lake
from ingest.common.arrays import Vector
from ingest.common.scope import DAY_NS, date_of
from ingest.formats import samples
from ingest.formats.qrsdp import writer as qrsdp
from ingest.formats.stchx import codec as stchx
from ingest.formats.ute import layout as ute_layout
from ingest.formats.ute import writer as ute
from ingest.lake import paths
from ingest.lake.catalog import Catalog
from ingest.lake.log import Change
from ingest.sources.identity import source_id
from ingest.storage.location import Location

PIECE = 1_000_000


class Inputs:
    """Each is made once in the scratch folder, when first asked for."""

    def __init__(self, data: Path, scratch: Path) -> None:
        self.data, self.scratch = data, scratch
        self.made = cache(self._made)

    def real(self, name: str) -> Path:
        if not (self.data / name).exists():
            raise FileNotFoundError(f"{self.data / name} is not there")
        return self.data / name

    def _made(self, kind: str, *sizes: int) -> Path:
        folder = self.scratch / "-".join([kind, *map(str, sizes)])
        if not folder.exists():
            (draft := self.scratch / "draft").mkdir(parents=True)
            try:
                getattr(self, f"_{kind}")(draft, *sizes)
                draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return folder

    def _simulator_days(self, folder: Path, days: int) -> None:
        (day,) = self.real("bench/qrsdp-day").glob("*.qrsdp")
        sessions = [{"date": str(date_of(samples.FIRST_DAY + n)), "file": f"{n}.qrsdp"} for n in range(days)]
        for session in sessions:
            shutil.copyfile(day, folder / session["file"])
        (folder / "manifest.json").write_text(json.dumps({"run_id": "SIM", "sessions": sessions}))

    def _qsh(self, folder: Path, files: int) -> None:
        """The real order log, under a ticker of its own in each file so that none is a copy."""
        from isal import igzip

        data = igzip.decompress(self.real("bench/ordlog-5m.qsh").read_bytes())
        for number in range(files):
            renamed = data.replace(b"SNGR", b"S%03d" % number, 1)
            (folder / f"{number}.qsh").write_bytes(igzip.compress(renamed, 3))

    def _qrsdp(self, folder: Path, rows: int) -> None:
        random = np.random.default_rng(0)

        def pieces() -> Iterator[Vector]:
            for start in range(0, rows, PIECE):
                kinds = random.integers(0, 6, PIECE)
                yield qrsdp.pack(
                    ts_ns=samples.times(random, PIECE, start * 10**6, PIECE * 10**6),
                    type=kinds,
                    side=(kinds + (kinds >= 4)) % 2,
                    price_ticks=samples.walk(random, PIECE, 10_000),
                    qty=samples.sizes(random, PIECE),
                    order_id=start + np.arange(1, PIECE + 1),
                )

        qrsdp.write_records(qrsdp.NEW_HEADER | {"tick_size": 100}, pieces(), folder / "2024-03-04.qrsdp")

    def _csv(self, folder: Path, rows: int) -> None:
        duckdb.execute(
            "COPY (SELECT TIMESTAMP '2024-03-04' + to_milliseconds(20 * n) AS time, 'S' || n % 4 AS symbol, "
            f"(10000 + hash(n) % 500) / 100 AS price, 1 + hash(-n) % 90 AS size FROM range({rows}) AS t(n)) "
            f"TO '{folder}/trades.csv'"
        )

    def _stchx(self, folder: Path, files: int, rows: int) -> None:
        random = np.random.default_rng(0)
        for number in range(files):
            values = samples.candles(random, rows, 100_000, 20).values()
            records = stchx.pack(1_500_000_000 + 60 * np.arange(rows), values)
            header = {"symbol": f"S{number}", "timeframe": "1m", "reserved": ""}
            stchx.write_records(header, [records], folder / f"{number}.stchx")

    def _ute(self, folder: Path, files: int, rows: int) -> None:
        random = np.random.default_rng(0)
        for number in range(files):
            second, ms = np.divmod(
                samples.times(random, rows, samples.FIRST_DAY * 86_400_000, 86_400_000), 1000
            )
            headers = ute_layout.tick_headers(
                second, ms, random.integers(1, 3, rows), random.integers(1, 4, rows)
            )
            words = np.column_stack(
                [samples.walk(random, rows, 12_500) * 100, samples.sizes(random, rows) * 10_000]
            )
            names = {1: f"A{number}", 2: f"B{number}"}
            ute.write_ticks(
                names, [ute.Ticks(headers, (words | 1 << 30).astype(np.uint32))], folder / f"{number}.ute"
            )

    def _lake(self, folder: Path, instruments: int, days: int) -> None:
        """A real catalog and real files, each a copy of one small session's, so that it is quick to make."""
        seed = self.scratch / "seed"
        shutil.rmtree(seed, ignore_errors=True)
        seed.mkdir()
        rows = np.arange(2000)
        records = qrsdp.pack(
            ts_ns=rows * 10**9, type=rows % 6, side=rows % 2, price_ticks=rows, qty=rows, order_id=rows
        )
        qrsdp.write_records(
            qrsdp.NEW_HEADER | {"tick_size": 100}, [records], seed / f"{date_of(samples.FIRST_DAY)}.qrsdp"
        )
        Lake(seed / "lake").ingest(seed)
        snapshot = Catalog(Location.of(seed / "lake")).snapshot
        (source,) = snapshot.entries("status", ["complete"])
        (file,) = snapshot.files_of([source.source_id])
        catalog, change, data = (
            Catalog(Location.of(folder)),
            Change(),
            (seed / "lake" / file.path).read_bytes(),
        )
        catalog.create(None, set())
        for name in (f"S{number}" for number in range(instruments)):
            for day in range(samples.FIRST_DAY, samples.FIRST_DAY + days):
                uri, later = (
                    f"file:///archive/{name}/{date_of(day)}.qrsdp",
                    (day - samples.FIRST_DAY) * DAY_NS,
                )
                own = source_id(uri, "")
                where = paths.folder(file.table, name, day, None, "day")
                path = paths.data_file(where, paths.new_edition(own, "0" * 12), 0)
                (folder / where).mkdir(parents=True)
                (folder / path).write_bytes(data)
                hashes = {key: source_id(uri, key) * 2 for key in ("stamp", "digest")}
                change.sources.append(replace(source, source_id=own, uri=uri, instruments=[name], **hashes))  # type: ignore[arg-type]
                moved = replace(
                    file,
                    first_day=day,
                    last_day=day,
                    first_ns=file.first_ns + later,
                    last_ns=file.last_ns + later,
                )
                change.files.append(
                    replace(moved, path=path, source_id=own, instrument=name, checksum=hashes["digest"][:16])
                )
        catalog.commit("0" * 12, "ingest", lambda: change)
        catalog.checkpoint_if_due()
