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
from ingest.formats import TABLES, samples
from ingest.formats.qrsdp import writer as qrsdp
from ingest.formats.stchx import codec as stchx
from ingest.formats.ute import layout as ute_layout
from ingest.formats.ute import writer as ute
from ingest.lake import paths
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.commits import Change
from ingest.lake.transaction import Transaction
from ingest.sources.identity import make_source_id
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
        (source,) = snapshot.sources_by_id().values()
        (segment,) = snapshot.segments_of_sources([source.source_id])[source.source_id]
        data = (seed / "lake" / segment.stored_in.path).read_bytes()
        change = Change()
        namer = paths.FileNamer(paths.DRY_RUN)
        for name in (f"S{number}" for number in range(instruments)):
            for day in range(samples.FIRST_DAY, samples.FIRST_DAY + days):
                uri = f"file:///archive/{name}/{date_of(day)}.qrsdp"
                source_id = make_source_id(uri, "")
                digest = make_source_id(uri, "digest") * 2
                change.sources.append(
                    source.replace(source_id=source_id, uri=uri, instruments=[name], digest=digest)
                )

                partition_folder = paths.partition_folder(segment.partition.table, name, day, None, "day")
                path = namer.new_path(partition_folder, source_id)
                (folder / partition_folder).mkdir(parents=True)
                (folder / path).write_bytes(data)
                later_ns = (day - samples.FIRST_DAY) * DAY_NS
                change.segments.append(
                    replace(
                        segment,
                        partition=segment.partition._replace(folder=partition_folder, instrument=name),
                        source_id=source_id,
                        file=segment.stored_in._replace(path=path),
                        first_day=day,
                        last_day=day,
                        first_ns=segment.first_ns + later_ns,
                        last_ns=segment.last_ns + later_ns,
                    )
                )
        catalog = Catalog(Location.of(folder))
        catalog.create(None, set())
        with Transaction(catalog, TABLES, "ingest") as transaction:
            transaction.commit(lambda: change)
