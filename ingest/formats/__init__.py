"""Bytes to Arrow and back, one package a format. Nothing here knows of a lake."""

from ingest.formats import metastock, qrsdp, qsh, stchx, table, ute

FORMATS = {module.FORMAT.name: module.FORMAT for module in (metastock, qrsdp, qsh, stchx, table, ute)}
TABLES = {stored.name: stored for known in FORMATS.values() for stored in known.tables}
