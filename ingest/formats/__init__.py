"""Bytes to Arrow and back, with a package for each format. Nothing here knows of a lake.

`base` is the interface of a format. On the way in, `inputs` gives it files, `options` makes its settings, and
`reading` calls it. On the way out, `target` gives it rows.
"""

from pathlib import Path

from ingest.formats import metastock, qrsdp, qsh, stchx, table, ute

FORMATS = {package.FORMAT.name: package.FORMAT for package in (metastock, qrsdp, qsh, stchx, table, ute)}
TABLES = {stored.name: stored for file_format in FORMATS.values() for stored in file_format.tables}


def make_samples(folder: Path) -> None:
    """Write made-up files with ticklake's own writers, in a subfolder for each format."""
    for name, file_format in FORMATS.items():
        (folder / name).mkdir(parents=True)
        file_format.sample(folder / name)
