"""MetaStock folders, in which end-of-day vendors deliver bars. See docs/formats/metastock.md."""

from pathlib import Path

import numpy as np

from ingest.formats import samples
from ingest.formats.base import Format
from ingest.formats.metastock import folder, masters, reader, writer
from ingest.formats.metastock.convert import convert
from ingest.formats.target import Target


def _sample(path: Path) -> None:
    random, days = np.random.default_rng(4), np.arange("2022-01-03", "2024-03-05", dtype="M8[D]")
    dates = np.char.replace(days[np.is_busday(days)].astype(str), "-", "").astype(int)
    listed = ((b"ACME", b"Acme Corporation", 4200), (b"BOLT", b"Bolt and Nut Manufacturing", 950))
    columns = masters.implied_columns(6, "D")
    writer.write_folder(
        (
            (
                masters.Security(0, symbol, name, "D", 0, columns),
                samples.candles(random, len(dates), start, start / 200) | {"date": dates},
            )
            for symbol, name, start in listed
        ),
        path,
    )


FORMAT = Format(
    name="metastock",
    revision=1,
    extensions=(),
    tables=(reader.BARS,),
    claims=lambda name: folder.NAMES.fullmatch(name) is not None,
    describe=folder.describe,
    read=reader.read,
    write=writer.write,
    target=Target(
        keeps={"bars": ("timeframe", *reader.VALUES)},
        order="series",
        clock="wall",
        convert=convert,
        folder_files=folder.NAMES,
    ),
    sample=_sample,
)
