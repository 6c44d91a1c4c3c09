"""A lake of very many files that is quick to make: a real catalog, over copies of one small data file."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.bench import Bench
from benchmarks.inputs import QRSDP_HEADER
from benchmarks.measure import ingest_into
from ingest.common.scope import DAY_NS, date_of
from ingest.formats import TABLES
from ingest.formats.qrsdp import writer as qrsdp
from ingest.formats.samples import FIRST_DAY
from ingest.lake import paths
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.commits import Change
from ingest.lake.transaction import Transaction
from ingest.sources.identity import make_source_id
from ingest.storage.location import Location


def copied_lake(bench: Bench, instrument_count: int, day_count: int) -> Path:
    """Return a lake with a file of orders for each instrument from S0, and each day from 2024-03-04."""
    return bench.made_once(_write_copied_lake, instrument_count, day_count)


def _write_copied_lake(bench: Bench, folder: Path, instrument_count: int, day_count: int) -> None:
    original_lake = _lake_of_one_session(Path(tempfile.mkdtemp(dir=bench.work)))
    snapshot = Catalog(Location.of(original_lake)).snapshot
    (source,) = snapshot.sources_by_id().values()
    (segment,) = snapshot.segments_of_sources([source.source_id])[source.source_id]
    data = (original_lake / segment.stored_in.path).read_bytes()

    change = Change()
    namer = paths.FileNamer(paths.DRY_RUN)
    for instrument in (f"S{number}" for number in range(instrument_count)):
        for day in range(FIRST_DAY, FIRST_DAY + day_count):
            uri = f"file:///archive/{instrument}/{date_of(day)}.qrsdp"
            source_id = make_source_id(uri, "")
            digest = make_source_id(uri, "digest") * 2
            change.sources.append(
                source.replace(source_id=source_id, uri=uri, instruments=[instrument], digest=digest)
            )

            partition_folder = paths.partition_folder(segment.partition.table, instrument, day, None, "day")
            path = namer.new_path(partition_folder, source_id)
            (folder / partition_folder).mkdir(parents=True)
            (folder / path).write_bytes(data)

            shift_ns = (day - FIRST_DAY) * DAY_NS
            change.segments.append(
                replace(
                    segment,
                    partition=segment.partition._replace(folder=partition_folder, instrument=instrument),
                    source_id=source_id,
                    file=segment.stored_in._replace(path=path),
                    first_day=day,
                    last_day=day,
                    first_ns=segment.first_ns + shift_ns,
                    last_ns=segment.last_ns + shift_ns,
                    first_recv_ns=segment.first_recv_ns + shift_ns,
                    last_recv_ns=segment.last_recv_ns + shift_ns,
                )
            )

    catalog = Catalog(Location.of(folder))
    catalog.create(None, set())
    with Transaction(catalog, TABLES, "ingest") as transaction:
        transaction.commit(lambda: change)


def _lake_of_one_session(folder: Path) -> Path:
    numbers = np.arange(2000)
    records = qrsdp.pack(
        ts_ns=numbers * 10**9,
        type=numbers % 6,
        side=numbers % 2,
        price_ticks=numbers,
        qty=numbers,
        order_id=numbers,
    )
    session = folder / f"{date_of(FIRST_DAY)}.qrsdp"
    qrsdp.write_records(QRSDP_HEADER, [records], session)
    ingest_into(folder / "lake", session)
    return folder / "lake"
