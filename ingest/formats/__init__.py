"""Bytes to Arrow and back, one package a format. Nothing here knows of a lake."""

from ingest.formats import metastock, qrsdp, qsh, stchx, ute

FORMATS = {module.FORMAT.name: module.FORMAT for module in (metastock, qrsdp, qsh, stchx, ute)}
TABLES = {table.name: table for known in FORMATS.values() for table in known.tables}
