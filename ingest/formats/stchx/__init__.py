""".stchx, the bar files of the Stochastix backtester. See docs/formats/stchx.md."""

import re
from pathlib import Path

import numpy as np

from ingest.common.timeframes import DAY
from ingest.formats import samples
from ingest.formats.base import Format, describe_each_file
from ingest.formats.stchx import codec
from ingest.formats.stchx.convert import convert
from ingest.formats.target import Target


def _write_sample(folder: Path) -> None:
    """Write three days of one-minute bars."""
    count = 3 * DAY // 60
    values = samples.candles(np.random.default_rng(1), count, start=6_400_000, pace=900)
    seconds = samples.FIRST_DAY * DAY + 60 * np.arange(count)
    header = {"symbol": "BTC/USDT", "timeframe": "1m", "reserved": ""}
    codec.write_records(header, [codec.pack(seconds, values.values())], folder / "BTC_USDT.1m.stchx")


FORMAT = Format(
    name="stchx",
    revision=1,
    extensions=(".stchx",),
    tables=(codec.BARS,),
    recognise=lambda head: head.startswith(codec.MAGIC),
    zero_check_from=codec.HEADER.itemsize,
    describe=describe_each_file("stchx", "UTC"),
    read=codec.read,
    write=codec.write,
    target=Target(
        keeps={"bars": ("timeframe", *codec.VALUES)},
        order="series",
        convert=convert,
        folder_files=re.compile(r".*\.stchx"),
    ),
    sample=_write_sample,
)
