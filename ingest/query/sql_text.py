"""Put users' text into SQL so that it stays text."""

import re


def literal(text: str) -> str:
    """Return a string constant. DuckDB's parser would take a zero byte for the end of the query."""
    return "'" + text.replace("'", "''").replace("\0", "' || chr(0) || '") + "'"


def nullable(value: object) -> str:
    """Return a value's text as a string constant, or NULL for None."""
    return "NULL" if value is None else literal(str(value))


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def words(sql: str) -> set[str]:
    """Return all that may be a name in some SQL, in lower case."""
    return set(re.findall(r"\w+", sql.lower()))


def with_table(name: str, relation: str, select: str) -> str:
    """Return a SELECT in which a name stands for a relation."""
    return f"WITH {name} AS NOT MATERIALIZED ({relation})\n{select}"
