"""Bytes to Arrow and back, one package a format. Nothing here knows of a lake."""

from ingest.formats import qrsdp, qsh, stchx

FORMATS = {module.FORMAT.name: module.FORMAT for module in (qrsdp, qsh, stchx)}
TABLES = {table.name: table for known in FORMATS.values() for table in known.tables}
