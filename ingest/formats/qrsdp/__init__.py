""".qrsdp, the event logs of the QRSDP exchange simulator. See docs/formats/qrsdp.md."""

import re
from pathlib import Path

import numpy as np

from ingest.common.scope import date_of
from ingest.formats import samples
from ingest.formats.base import Format
from ingest.formats.qrsdp import layout, manifest, reader, writer
from ingest.formats.qrsdp.convert import convert
from ingest.formats.target import Target


def _sample(folder: Path) -> None:
    random, count, opens, seconds = np.random.default_rng(2), 20_000, 34_200 * 10**9, 23_400
    run, sessions, price = folder / "simulation", [], 10_000
    run.mkdir()
    for day in map(date_of, range(samples.FIRST_DAY, samples.FIRST_DAY + 2)):
        event = random.choice(6, count, p=[0.24, 0.24, 0.18, 0.18, 0.08, 0.08])
        executes = event >= layout.Event.EXECUTE_BUY
        side = (event + executes) % 2
        middle = samples.walk(random, count, price)
        records = writer.pack(
            ts_ns=samples.times(random, count, opens, seconds * 10**9),
            type=event,
            side=side,
            price_ticks=middle + (2 * side - 1) * np.where(executes, 1, random.integers(1, 6, count)),
            qty=samples.sizes(random, count),
            order_id=np.arange(1, count + 1),
        )
        header = writer.NEW_HEADER | {"tick_size": 100, "p0_ticks": price}
        header |= {"session_seconds": seconds, "market_open_ns": opens}
        writer.write_records(header, [records], run / f"{day}.qrsdp")
        sessions.append(({"date": str(day), "file": f"{day}.qrsdp"}, header))
        price = int(middle[-1])
    manifest.write_manifest(run, run.name, {"SIM": sessions})


FORMAT = Format(
    name="qrsdp",
    revision=1,
    extensions=(".qrsdp",),
    tables=(layout.EVENTS,),
    recognise=lambda head: head.startswith(layout.MAGIC),
    claims=lambda name: name == manifest.NAME,
    describe=manifest.describe,
    read=reader.read,
    write=writer.write,
    target=Target(
        keeps={"orders": ("action", "side", "price", "size", "order_id")},
        order="day",
        clock="instants",
        convert=convert,
        folder_files=re.compile(r".*\.qrsdp|manifest\.json"),
    ),
    sample=_sample,
)
