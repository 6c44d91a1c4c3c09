""".stchx, the bar files of the Stochastix backtester. See docs/formats/stchx.md."""

import re
from pathlib import Path

import numpy as np

from ingest.formats import samples
from ingest.formats.base import Format, describe_each_file
from ingest.formats.stchx import codec
from ingest.formats.stchx.convert import convert
from ingest.formats.target import Target


def _sample(folder: Path) -> None:
    minutes = 3 * 1440
    values = samples.candles(np.random.default_rng(1), minutes, 6_400_000, 900)
    records = codec.pack(samples.FIRST_DAY * 86_400 + 60 * np.arange(minutes), values.values())
    header = {"symbol": "BTC/USDT", "timeframe": "1m", "reserved": ""}
    codec.write_records(header, [records], folder / "BTC_USDT.1m.stchx")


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
    sample=_sample,
)
