"""Turn DuckDB's errors into ticklake's. This is the only module that reads DuckDB's messages.

An error that reaches us through Arrow has lost its type, and has only the text, which starts with the type's
name. Each pattern here is anchored, since the rest of a message may quote the user's own text.
"""

import re
from collections.abc import Iterable

import duckdb
import pyarrow as pa

from ingest.common.errors import LakeError, QueryError, StorageError
from ingest.common.wording import did_you_mean
from ingest.lake import paths
from ingest.lake.errors import MissingFileError
from ingest.storage.location import Location

ENGINE_ERRORS = (duckdb.Error, OSError, pa.ArrowException, RuntimeError)

# DuckDB puts these in front of an error that it passes on.
_WRAPPERS = re.compile(
    r"(?:Invalid Input Error: )?"
    r"(?:Attempting to execute an unsuccessful or closed pending query result\nError: "
    r"|arrow_scan: get_next failed\(\): (?:IOError: |Invalid: )?)?"
)
_INTERRUPTED = re.compile(r"INTERRUPT Error: .*|Query interrupted|Interrupted!?", re.DOTALL)
_UNKNOWN_TABLE = re.compile(
    r"(?:Catalog|Binder) Error: Table (?:Function )?with name \"?(\w+)\"? does not exist"
)
_DATA_FILE = rf"(?P<file>{paths.DATA_FILE_NAME}\.(?:parquet|retired))"
_MISSING_FILE = re.compile(
    rf"IO Error: (?:No files found that match the pattern \".*{_DATA_FILE}\""
    rf"|Cannot open file \".*{_DATA_FILE.replace('?P<', '?P<other_')}\": "
    r"(?:No such file|The system cannot find))"
)
# An error in a file system that is written in Python comes as a traceback, which ends with its class's name.
_PYTHON_ERROR = re.compile(
    r"(?:\w[\w ]* Error: )?(?:Traceback \(most recent call last\):\n(?: .*\n)*)?"
    r"(StorageError|MissingFileError|DamagedFileError): (.*)"
)
_UNREADABLE_PARQUET = re.compile(
    rf"(?:IO Error: |Invalid Error: )?(?:TProtocolException|ZSTD [Dd]ecompression|don't know what type"
    rf"|(?:No magic bytes|File |Failed to read|Parquet file|Footer length)[^\n]*{_DATA_FILE})"
)
_OUT_OF_MEMORY = re.compile(r"Out of Memory Error: ")
_LINE_NUMBER = re.compile(r"^LINE (\d+):", re.MULTILINE)


def _message(error: BaseException) -> str:
    text = str(error)
    wrappers = _WRAPPERS.match(text)
    return text[wrappers.end() :] if wrappers else text


def unknown_table(error: BaseException) -> str | None:
    """Return the name of the table or table function that DuckDB does not know, if that is the error."""
    match = _UNKNOWN_TABLE.match(_message(error))
    return match[1] if match else None


def translate(error: BaseException, root: Location, view_names: Iterable[str]) -> BaseException:
    """Return what to raise in the place of one of ENGINE_ERRORS."""
    message = _message(error)
    if isinstance(error, duckdb.InterruptException) or _INTERRUPTED.fullmatch(message):
        return KeyboardInterrupt()
    name = unknown_table(error)
    if name is not None:
        hint = did_you_mean(name, view_names) or " `SHOW TABLES` lists them."
        return QueryError(f"there is no view named {name!r}.{hint}")
    missing = _MISSING_FILE.match(message)
    if missing:
        return MissingFileError(f"the data file {missing['file'] or missing['other_file']}")
    from_python = _PYTHON_ERROR.match(message)
    if from_python:
        return StorageError(from_python[2]) if from_python[1] == "StorageError" else LakeError(from_python[2])

    if _OUT_OF_MEMORY.match(message):
        return QueryError(
            f"{message.splitlines()[0]}. This part of the query cannot spill to disk: "
            "raise --memory-limit, lower --threads, or narrow the query."
        )

    summary = root.cause(Exception(message.split("\n\n")[0]))
    line = _LINE_NUMBER.search(message) if isinstance(error, duckdb.ParserException) else None
    if line:
        summary += f" (line {line[1]})"
    if _UNREADABLE_PARQUET.match(message):
        summary += ". A data file may be damaged: run `ticklake check`."
    return QueryError(summary)
