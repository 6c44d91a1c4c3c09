"""uterus tick files. See docs/formats/ute.md."""

from pathlib import Path

import numpy as np

from ingest.formats import samples
from ingest.formats.base import Format, describe_each_file
from ingest.formats.target import Target
from ingest.formats.ute import layout, reader, tables, writer
from ingest.formats.ute.convert import convert, decimal_words


def _sample(folder: Path) -> None:
    """Bids, asks and trades of two currency pairs."""
    random, count = np.random.default_rng(5), 12_000
    second, ms = np.divmod(samples.times(random, count, samples.FIRST_DAY * 86_400_000, 2 * 86_400_000), 1000)
    index, kinds = random.integers(1, 3, count), random.choice([1, 2, 3], count, p=[0.45, 0.45, 0.1])
    middle = np.where(index == 1, samples.walk(random, count, 108_400), samples.walk(random, count, 126_600))
    prices = (middle + np.array([0, -4, 4, 0])[kinds]) / 100_000
    words = [decimal_words(values, 30)[0] for values in (prices, samples.sizes(random, count) * 1000.0)]
    ticks = writer.Ticks(
        layout.tick_headers(second, ms, index, kinds), np.column_stack(words).astype(np.uint32)
    )
    writer.write_ticks({1: "EURUSD", 2: "GBPUSD"}, [ticks], folder / "fx.ute")


FORMAT = Format(
    name="ute",
    revision=1,
    extensions=(".ute",),
    tables=(tables.TICKS, tables.CANDLES),
    recognise=lambda head: head.startswith(layout.MAGIC),
    zero_check_from=4096,  # the header is padded to there
    describe=describe_each_file("ute", "UTC"),
    read=reader.read,
    write=writer.write,
    target=Target(
        keeps={
            "trades": ("price", "size"),
            "quotes": ("bid_price", "bid_size", "ask_price", "ask_size"),
            "depth": ("side", "price", "size"),
            "bars": ("timeframe", "basis", "open", "high", "low", "close"),
            "stats": ("name", "value"),
        },
        order="time",
        convert=convert,
    ),
    sample=_sample,
)
