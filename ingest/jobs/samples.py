"""Made-up files in every format, from ticklake's own writers."""

from pathlib import Path

from ingest.formats import FORMATS


def make_samples(folder: Path) -> None:
    for known in FORMATS.values():
        (folder / known.name).mkdir(parents=True)
        known.sample(folder / known.name)
