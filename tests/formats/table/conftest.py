import pytest

from ingest.formats import gzipped, unpacking
from ingest.formats.table import spill
from ingest.formats.table.input import lines


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a few hundred rows into many blocks, most of which wait on disk."""
    monkeypatch.setattr(unpacking, "BLOCK_BYTES", 97)
    monkeypatch.setattr(gzipped, "BLOCK_BYTES", 97)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 500)
    monkeypatch.setattr(spill, "MEMORY_BYTES", 1000)
