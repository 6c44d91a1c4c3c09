"""The files of the cache folder, each of which holds a summary of one segment of a data file.

Nothing depends on them. One that is missing, damaged or out of date is as good as none, and a failure to
write or delete one is only logged.
"""

import logging
import os
from collections.abc import Collection
from contextlib import suppress

import pyarrow as pa

from ingest.common.errors import StorageError
from ingest.lake import paths
from ingest.lake.checksums import with_checksum, without_checksum
from ingest.storage.location import Location

logger = logging.getLogger(__name__)
_RECIPE = b"recipe"


def read_summary(root: Location, path: str, recipe: str) -> pa.Table | None:
    """Return a summary if it is sound and was made by this recipe, which names all that decides its rows."""
    with suppress(OSError, StorageError, pa.ArrowException):
        body = without_checksum((root / path).read())
        if body is not None:
            summary = pa.ipc.open_stream(pa.input_stream(body, "zstd").read_buffer()).read_all()
            if (summary.schema.metadata or {}).get(_RECIPE) == recipe.encode():
                return summary
    return None


def write_summary(root: Location, path: str, recipe: str, summary: pa.Table) -> bool:
    """Store a summary whole or not at all, and return whether it is stored."""
    summary = summary.replace_schema_metadata({_RECIPE: recipe})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, summary.schema) as writer:
        writer.write_table(summary)
    try:
        (root / path).overwrite(with_checksum(pa.compress(sink.getvalue(), "zstd", asbytes=True)))
    except (OSError, StorageError) as error:
        logger.debug("a summary is not stored: %s", error)
        return False
    return True


def may_write_summaries(root: Location) -> bool:
    """Tell whether this user may write both to a local lake and to as much of its cache as exists."""
    folders = [root.path, (root / paths.CACHE).path, (root / paths.SUMMARIES).path]
    return os.access(root.path, os.W_OK) and all(
        os.access(folder, os.W_OK) for folder in folders if os.path.exists(folder)
    )


def delete_other_summaries(root: Location, kept_checksums: Collection[str]) -> None:
    """Delete all but the summaries of the data files with some checksums. Abandoned drafts go too."""
    folder = root / paths.SUMMARIES
    try:
        for name in folder.names():
            if paths.summarised_checksum(name) not in kept_checksums:
                (folder / name).delete()
    except (OSError, StorageError) as error:
        logger.debug("old summaries are not deleted: %s", error)
