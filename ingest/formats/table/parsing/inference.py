"""Hold rows back until the file has shown how they are to be read.

One cell cannot always tell its decimal mark, or whether its day or its month comes first. A cell that fits
only one reading settles that for the whole file, and a later one that disagrees is a bad cell.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from ingest.formats.table.spill import SpillBuffer


@dataclass(frozen=True, eq=False)
class Inference:
    """One thing about a file that is learned from its cells as they pass."""

    observe: Callable[[pa.RecordBatch], bool]
    """Learns from a block, and returns whether the block has cells that cannot be read yet."""
    is_settled: Callable[[], bool]


def hold_until_settled(
    blocks: Iterable[pa.RecordBatch], inferences: Sequence[Inference]
) -> Iterator[pa.RecordBatch]:
    """Yield the blocks in order, each once all that it depends on is settled, or else at the file's end."""
    awaited: set[Inference] = set()
    with SpillBuffer() as waiting_blocks:
        for block in blocks:
            for inference in inferences:
                if inference.observe(block):
                    awaited.add(inference)
            awaited = {inference for inference in awaited if not inference.is_settled()}
            if awaited:
                waiting_blocks.add(block)
            else:
                yield from waiting_blocks.drain()
                yield block
        yield from waiting_blocks.drain()
