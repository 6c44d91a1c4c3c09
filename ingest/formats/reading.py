"""Read a source of any format, with what is the same for all of them: gzip and the prefix."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import BinaryIO, cast

import pyarrow as pa

from ingest.formats import FORMATS
from ingest.formats.base import DecodedSource, ReadRequest, Source
from ingest.formats.gzipped import Inflater, is_gzipped


@contextmanager
def read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> Iterator[DecodedSource]:
    """Start to read a source with its format's reader. Its chunks can be read until the block ends."""
    file_format = FORMATS[source.format]
    # A format with no extensions has no magic number either, so its data could look like gzip by chance.
    needs_unpacking = file_format.extensions and not file_format.unpacks and is_gzipped(stream)
    if needs_unpacking:
        # The reader seeks, so it is given a file, not a stream.
        with tempfile.TemporaryFile(prefix="ticklake-") as scratch:
            yield _with_prefix(source, _read_gzipped(source, stream, wanted, cast(BinaryIO, scratch)))
    else:
        yield _with_prefix(source, file_format.read(source, stream, wanted))


def _read_gzipped(source: Source, stream: BinaryIO, wanted: ReadRequest, scratch: BinaryIO) -> DecodedSource:
    """Unpack a source into a scratch file, and start to read that."""
    inflater = Inflater(source, stream)
    scratch.writelines(inflater)
    unpacked = replace(source, file=replace(source.file, size=scratch.tell()))
    decoded = FORMATS[source.format].read(unpacked, scratch, wanted)
    decoded.unpacked_digest = inflater.digest
    if inflater.is_cut and not decoded.partial:
        decoded.cut_short(unpacked.file.size, "its gzip stream ends early")
    return decoded


def _with_prefix(source: Source, decoded: DecodedSource) -> DecodedSource:
    """Apply the `prefix` option to the chunks as they are read."""
    prefix = source.settings.get("prefix")
    if prefix:
        decoded.chunks = (
            {table: _prefix_symbols(batch, prefix) for table, batch in chunk.items()}
            for chunk in decoded.chunks
        )
    return decoded


def _prefix_symbols(batch: pa.RecordBatch, prefix: str) -> pa.RecordBatch:
    position = batch.schema.get_field_index("instrument")
    column = batch.column(position)
    symbols = [prefix + symbol if symbol else symbol for symbol in column.dictionary.to_pylist()]
    renamed = pa.DictionaryArray.from_arrays(column.indices, pa.array(symbols, pa.string()), safe=False)
    return batch.set_column(position, batch.schema.field(position), renamed)
