"""What a case is given: where its files are, how large to make its inputs, and how often to measure."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.figures import Figure


class MissingInputError(Exception):
    """A real file, program or library that a case needs is absent, so the case is skipped."""


@dataclass(frozen=True)
class Bench:
    data: Path
    """The folder of real files."""
    scratch: Path
    """Where made inputs are kept, for other cases and later runs."""
    work: Path
    """An empty folder for this case's lakes and exports, which is deleted after it."""
    rounds: int
    scale: float

    def scaled(self, count: int, least: int = 1) -> int:
        """Return a count of rows, files or days, multiplied by the run's scale."""
        return max(least, round(count * self.scale))

    def real_file(self, name: str) -> Path:
        path = self.data / name
        if not path.exists():
            raise MissingInputError(f"{path} is not there")
        return path

    def made_once(self, write: Callable[..., None], *sizes: int) -> Path:
        """Return the folder that `write(bench, folder, *sizes)` fills. It is called only the first time."""
        name = "-".join([write.__name__.removeprefix("_write_"), *map(str, sizes)])
        folder = self.scratch / name
        if not folder.exists():
            draft = self.work / name
            draft.mkdir()
            write(self, draft, *sizes)
            draft.rename(folder)
        return folder


Case = Callable[[Bench], Iterator[Figure]]
