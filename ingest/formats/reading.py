"""Read a source of any format, with what is the same for all of them: gzip and the prefix."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import BinaryIO, cast

import pyarrow as pa

from ingest.common.tables import Chunk
from ingest.formats import FORMATS
from ingest.formats.base import DecodedSource, ReadRequest, Source
from ingest.formats.gzipped import Inflater, is_gzipped


@contextmanager
def read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> Iterator[DecodedSource]:
    codec, inflater = FORMATS[source.format], None
    with ExitStack() as stack:
        if codec.extensions and not codec.unpacks and is_gzipped(stream):  # its reader jumps about
            inflater = Inflater(source, stream)
            stream = cast(BinaryIO, stack.enter_context(tempfile.TemporaryFile(prefix="ticklake-")))
            stream.writelines(inflater)
            source = replace(source, file=replace(source.file, size=stream.tell()))
        reading = codec.read(source, stream, wanted)
        if inflater:
            reading.unpacked_digest = inflater.digest
            if inflater.is_cut and not reading.partial:
                reading.cut_short(source.file.size, "its gzip stream ends early")
        if prefix := source.settings.get("prefix"):
            reading.chunks = (_prefixed(chunk, prefix) for chunk in reading.chunks)
        yield reading


def _prefixed(chunk: Chunk, prefix: str) -> Chunk:
    def renamed(batch: pa.RecordBatch) -> pa.RecordBatch:
        own, place = batch["instrument"], batch.schema.get_field_index("instrument")
        names = pa.array([name and prefix + name for name in own.dictionary.to_pylist()], pa.string())
        column = pa.DictionaryArray.from_arrays(own.indices, names, safe=False)
        return batch.set_column(place, batch.schema.field(place), column)

    return {table: renamed(batch) for table, batch in chunk.items()}
