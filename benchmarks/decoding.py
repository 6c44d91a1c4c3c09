"""Native files to Arrow, with no lake, on one core."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from isal import igzip

from benchmarks import inputs
from benchmarks.bench import Bench, Case, MissingInputError
from benchmarks.figures import Figure
from benchmarks.measure import median_seconds, on_one_core, run_process
from ingest import open_file

_BLOCK_BYTES = 1 << 20


def decode_qsh(bench: Bench) -> Iterator[Figure]:
    """Decode a gzipped order log, against only inflating it."""
    path = bench.real_file(inputs.LONG_ORDER_LOG)

    def inflate_in_blocks() -> None:
        with igzip.open(path) as stream:
            while stream.read(_BLOCK_BYTES):
                pass

    with on_one_core():
        seconds, in_blocks_seconds, in_one_call_seconds = median_seconds(
            3 * bench.rounds,
            partial(_decode_to_arrow, path),
            inflate_in_blocks,
            lambda: igzip.decompress(path.read_bytes()),
        )
    work = "Decode OrdLog to Arrow, one core"
    yield Figure(work, seconds, "isal inflating it in blocks", in_blocks_seconds)
    yield Figure(work, seconds, "isal inflating it in one call", in_one_call_seconds)


def decode_ute(bench: Bench) -> Iterator[Figure]:
    """Decode a real uterus file, against uterus printing it."""
    path = bench.real_file("corpus/ute/two-pages.ute")
    if shutil.which("ute") is None:
        raise MissingInputError("`ute` is not on the PATH")
    with on_one_core():
        seconds, ute_seconds = median_seconds(
            3 * bench.rounds, partial(_decode_to_arrow, path), partial(run_process, "ute", "print", path)
        )
    yield Figure("Decode .ute to Arrow, one core", seconds, "`ute print`", ute_seconds)


def _decode_to_arrow(path: Path) -> None:
    for _batch in open_file(path).batches():
        pass


CASES: list[Case] = [decode_qsh, decode_ute]
