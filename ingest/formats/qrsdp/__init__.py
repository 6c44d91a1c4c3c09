""".qrsdp, the event logs of the QRSDP exchange simulator. See docs/formats/qrsdp.md.

`sessions` gives each file its instrument and date, with the help of the run's `manifest`. `reader` and
`writer` share the bytes' `layout`, and `convert` turns orders into events.
"""

import re
from pathlib import Path

import numpy as np

from ingest.common.scope import date_of
from ingest.formats import samples
from ingest.formats.base import Format
from ingest.formats.qrsdp import layout, manifest, reader, sessions, writer
from ingest.formats.qrsdp.convert import convert
from ingest.formats.target import Target

_SAMPLE_EVENTS = 20_000
_SAMPLE_OPEN_NS = 34_200 * 10**9  # 09:30
_SAMPLE_SECONDS = 23_400  # until 16:00


def _write_sample(folder: Path) -> None:
    """Write a run of two sessions of one instrument, with its manifest."""
    random = np.random.default_rng(2)
    run_folder = folder / "simulation"
    run_folder.mkdir()
    written = []
    opening_price = 10_000
    for date in (date_of(samples.FIRST_DAY), date_of(samples.FIRST_DAY + 1)):
        events = random.choice(len(layout.Event), _SAMPLE_EVENTS, p=[0.24, 0.24, 0.18, 0.18, 0.08, 0.08])
        is_execution = events >= layout.Event.EXECUTE_BUY
        # Even types are on the bid, except that a buy executes against the ask.
        sides = (events + is_execution) % 2
        mid_prices = samples.walk(random, _SAMPLE_EVENTS, opening_price)
        times = samples.times(random, _SAMPLE_EVENTS, _SAMPLE_OPEN_NS, _SAMPLE_SECONDS * 10**9)
        ticks_from_mid = np.where(is_execution, 1, random.integers(1, 6, _SAMPLE_EVENTS))
        records = writer.pack(
            ts_ns=times,
            type=events,
            side=sides,
            price_ticks=mid_prices + np.where(sides == layout.Side.ASK, ticks_from_mid, -ticks_from_mid),
            qty=samples.sizes(random, _SAMPLE_EVENTS),
            order_id=np.arange(1, _SAMPLE_EVENTS + 1),
        )
        header = writer.NEW_HEADER | {
            "tick_size": 100,
            "p0_ticks": opening_price,
            "session_seconds": _SAMPLE_SECONDS,
            "market_open_ns": _SAMPLE_OPEN_NS,
        }
        session = manifest.WrittenSession(date, f"{date}.qrsdp", header)
        writer.write_records(header, [records], run_folder / session.file)
        written.append(session)
        opening_price = int(mid_prices[-1])
    manifest.write_manifest(run_folder, run_folder.name, {"SIM": written})


FORMAT = Format(
    name="qrsdp",
    revision=1,
    extensions=(".qrsdp",),
    tables=(layout.EVENTS,),
    recognise=lambda head: head.startswith(layout.MAGIC),
    claims=lambda name: name == manifest.NAME,
    describe=sessions.describe,
    read=reader.read,
    write=writer.write,
    target=Target(
        keeps={"orders": ("action", "side", "price", "size", "order_id")},
        order="day",
        clock="since_midnight",
        convert=convert,
        folder_files=re.compile(r".*\.qrsdp|manifest\.json"),
    ),
    sample=_write_sample,
)
