"""Show a result's times in a zone.

The query itself always runs in UTC. Setting DuckDB's zone would also change what a time without an offset
means in it, and so which rows it chooses.
"""

from typing import Any, TypeVar

import pyarrow as pa

from ingest.query.sql_text import identifier, literal

Rows = TypeVar("Rows", pa.Table, pa.RecordBatch)
_INSTANT = "TIMESTAMP WITH TIME ZONE"


def spelled_in_zone(value: str, sql_type: Any, zone: str | None, depth: int = 0) -> str:
    """Return SQL for a value in which each instant, however deeply nested, is text with the zone's offset."""
    if zone is None or _INSTANT not in str(sql_type):
        return value
    if str(sql_type) == _INSTANT:
        return _instant_as_text(value, zone)
    item = f"_item_{depth}"

    def spelled(part: str, part_type: Any) -> str:
        return spelled_in_zone(part, part_type, zone, depth + 1)

    if sql_type.id in ("list", "array"):
        return f"list_transform({value}, lambda {item}: {spelled(item, dict(sql_type.children)['child'])})"
    if sql_type.id == "map":
        parts = ", ".join(spelled(f"{item}['{name}']", kind) for name, kind in sql_type.children)
        return f"map_from_entries(list_transform(map_entries({value}), lambda {item}: row({parts})))"
    if sql_type.id == "struct":
        fields = ", ".join(
            f"{identifier(name)} := {spelled(f'struct_extract_at({value}, {place})', kind)}"
            for place, (name, kind) in enumerate(sql_type.children, 1)
        )
        return f"CASE WHEN {value} IS NOT NULL THEN struct_pack({fields}) END"
    return value


def _instant_as_text(value: str, zone: str) -> str:
    """Return SQL that spells an instant as DuckDB does, such as 2024-03-04 09:30:00+05:30."""
    wall_time = f"timezone({literal(zone)}, {value})"
    offset_seconds = f"((epoch_us({wall_time}) - epoch_us({value})) // 1000000)"
    sign = f"if({offset_seconds} < 0, '-', '+')"
    whole_offset = f"to_seconds(abs({offset_seconds}))::VARCHAR"
    offset = f"regexp_replace({whole_offset}, '(:00)+$', '')"
    text = f"{wall_time}::VARCHAR || {sign} || {offset}"
    return f"CASE WHEN isfinite({value}) THEN {text} ELSE {value}::VARCHAR END"


def in_zone(rows: Rows, zone: str | None) -> Rows:
    """Return Arrow rows whose instants carry a zone. Only their types change."""
    if zone is None:
        return rows
    return rows.cast(schema_in_zone(rows.schema, zone))


def schema_in_zone(schema: pa.Schema, zone: str | None) -> pa.Schema:
    if zone is None:
        return schema
    return pa.schema([_field_in_zone(field, zone) for field in schema], schema.metadata)


def _field_in_zone(field: pa.Field, zone: str) -> pa.Field:
    kind = field.type
    if pa.types.is_timestamp(kind) and kind.tz:
        kind = pa.timestamp(kind.unit, zone)
    elif pa.types.is_struct(kind):
        kind = pa.struct(_field_in_zone(child, zone) for child in kind)
    elif pa.types.is_map(kind):
        kind = pa.map_(_field_in_zone(kind.key_field, zone), _field_in_zone(kind.item_field, zone))
    elif pa.types.is_list(kind):
        kind = pa.list_(_field_in_zone(kind.value_field, zone))
    elif pa.types.is_fixed_size_list(kind):
        kind = pa.list_(_field_in_zone(kind.value_field, zone), kind.list_size)
    return field.with_type(kind)
