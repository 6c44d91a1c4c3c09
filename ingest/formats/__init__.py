"""Bytes to Arrow and back, one package a format. Nothing here knows of a lake."""

from pathlib import Path

from ingest.formats import metastock, qrsdp, qsh, stchx, table, ute

FORMATS = {module.FORMAT.name: module.FORMAT for module in (metastock, qrsdp, qsh, stchx, table, ute)}
TABLES = {stored.name: stored for known in FORMATS.values() for stored in known.tables}


def make_samples(folder: Path) -> None:
    """Made-up files in every format, from ticklake's own writers."""
    for known in FORMATS.values():
        (folder / known.name).mkdir(parents=True)
        known.sample(folder / known.name)
