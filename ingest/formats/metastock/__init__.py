"""MetaStock folders, in which end-of-day vendors deliver bars. See docs/formats/metastock.md.

`masters` parses the lists of securities, `folder` matches them with the data files, and `reader` reads one of
those. `convert` turns bars into securities, and `writer` writes a folder of them.
"""

from pathlib import Path

import numpy as np

from ingest.formats import samples
from ingest.formats.base import Format
from ingest.formats.metastock import folder, masters, reader, writer
from ingest.formats.metastock.convert import convert
from ingest.formats.target import Target


def _write_sample(path: Path) -> None:
    """Write about two years of daily bars of two securities."""
    random = np.random.default_rng(4)
    days = np.arange("2022-01-03", "2024-03-05", dtype="M8[D]")
    weekdays = days[np.is_busday(days)]
    dates = np.char.replace(weekdays.astype(str), "-", "").astype(int)
    columns = masters.implied_columns(6, "D")
    securities = []
    for symbol, name, first_price in (
        (b"ACME", b"Acme Corporation", 4200),
        (b"BOLT", b"Bolt and Nut Manufacturing", 950),
    ):
        security = masters.Security(masters.UNNUMBERED, symbol, name, period="D", minutes=0, columns=columns)
        bars = samples.candles(random, len(dates), first_price, pace=first_price / 200)
        securities.append((security, bars | {"date": dates}))
    writer.write_folder(securities, path)


FORMAT = Format(
    name="metastock",
    revision=1,
    extensions=(),
    tables=(reader.BARS,),
    claims=lambda name: folder.FILE_NAMES.fullmatch(name) is not None,
    describe=folder.describe,
    read=reader.read,
    write=writer.write,
    target=Target(
        keeps={"bars": ("timeframe", *reader.VALUES)},
        order="series",
        clock="wall",
        convert=convert,
        folder_files=folder.FILE_NAMES,
    ),
    sample=_write_sample,
)
