"""DuckDB's names for the Arrow types of the stored tables and the catalog."""

import re

import pyarrow as pa

from ingest.common.tables import UTC_NS

_BY_ARROW_NAME = {
    "bool": "BOOLEAN",
    "int8": "TINYINT",
    "uint8": "UTINYINT",
    "uint16": "USMALLINT",
    "int32": "INTEGER",
    "uint32": "UINTEGER",
    "int64": "BIGINT",
    "uint64": "UBIGINT",
    "double": "DOUBLE",
    "decimal128": "DECIMAL(38, 0)",
    "string": "VARCHAR",
    "dictionary": "VARCHAR",
    "binary": "BLOB",
    "date32": "DATE",
    "list": "VARCHAR[]",
    "map": "MAP(VARCHAR, BIGINT)",
    "timestamp": "TIMESTAMPTZ",
}


def sql_type(kind: pa.DataType) -> str:
    if pa.types.is_timestamp(kind) and kind.tz is None:
        return "TIMESTAMP"
    if kind == UTC_NS:
        return "TIMESTAMPTZ_NS"
    return _BY_ARROW_NAME[re.split(r"\W", str(kind))[0]]
