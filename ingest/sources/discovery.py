"""From the paths that a user names to the sources in them."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import accumulate

from ingest.common.errors import StorageError, TicklakeError
from ingest.formats import FORMATS
from ingest.formats.base import Notice, Source
from ingest.formats.gzipped import plain_head
from ingest.formats.inputs import FileTree, InputFile, ZipArchive
from ingest.formats.options import ReadOptions
from ingest.storage.location import Location, PathLike, StorageOptions
from ingest.storage.stores.base import Info

HEAD_BYTES = 4096
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_PATTERN = re.compile(r"[*?\[]")
Found = Iterator[Source | Notice]


@dataclass(frozen=True)
class Input:
    """A file, folder, glob, .zip or URL to ingest, with its own options."""

    path: PathLike
    options: ReadOptions = field(default_factory=ReadOptions)
    include: Sequence[str] = ()
    """If given, only files that match one of these. A pattern matches a name, or a path below `path`."""
    exclude: Sequence[str] = ()
    storage_options: StorageOptions | None = field(default=None, repr=False)


def _matches(relative: str, patterns: Sequence[str]) -> bool:
    """Whether a pattern matches the file or a folder above it, in any letter case."""
    parts = relative.lower().split("/")
    candidates = [*parts, *accumulate(parts, posixpath.join)]
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        plain = pattern.lower().replace("\\", "/").strip("/")
        forms = {plain, plain.replace("**/", "")}
        if any(name == form or fnmatchcase(name, form) for name in candidates for form in forms):
            return True
    return False


class Discovery:
    def __init__(
        self,
        item: Input,
        lake: Location | None = None,
        remembered: Callable[[InputFile], str | None] = lambda file: None,
    ) -> None:
        """`remembered` gives the format of a file that has not changed, which then need not be opened."""
        self.item, self.remembered = item, remembered
        self.root = Location.of(item.path, item.storage_options)
        self.disk = FileTree(self.root)
        self.visited = {self._identity(lake)} if lake else set()

    def __iter__(self) -> Found:
        shown = self.disk.show(self.root.path)
        try:
            if (info := _unless_a_pattern(self.root)) is None:
                matches = list(self._glob()) if _PATTERN.search(self.root.path) else []
                if not matches:
                    yield Notice("failure", shown, "no such file or folder")
                by_folder = defaultdict(list)
                for match in matches:
                    if isinstance(match, str):
                        yield from self._folder(match, posixpath.basename(match))
                    else:
                        by_folder[match.folder].append(match)
                for files in by_folder.values():
                    yield from self._files(files, "", asked=True)
            elif info["type"] == "directory":
                yield from self._folder(self.root.path, "")
            else:
                yield from self._files([replace(self.disk.file(self.root.path, info), named=True)], "")
        except (TicklakeError, OSError) as error:
            yield Notice.of("failure", shown, error)

    def _glob(self) -> Iterator[InputFile | str]:
        """Matching files and folders. As much of the path as exists is taken as it is."""
        base, parts = self.root, list[str]()
        while base.parent != base and _unless_a_pattern(base) is None:
            base, parts = base.parent, [base.name, *parts]
        return self._expand(base.path, parts, set())

    def _expand(self, folder: str, parts: list[str], above: set[str]) -> Iterator[InputFile | str]:
        if parts in ([], ["**"]):
            yield folder
            return
        pattern, *rest = parts

        def fits(name: str) -> bool:
            return name == pattern or fnmatchcase(name.lower(), pattern.lower())

        if pattern == "**":
            yield from self._expand(folder, rest, above)
            above, rest = above | {self._identity(self.disk.at(folder))}, parts
        elif not rest:
            yield from (file for name, file in self.disk.files(folder).items() if fits(name))
        for subfolder in self.disk.subfolders(folder):
            if fits(posixpath.basename(subfolder)) and self._identity(self.disk.at(subfolder)) not in above:
                yield from self._expand(subfolder, rest, above)

    @staticmethod
    def _identity(place: Location) -> str:
        """The same for every way of reaching a folder, so that links cannot loop."""
        return os.path.realpath(place.path) if place.is_local else place.uri

    def _folder(self, folder: str, relative: str) -> Found:
        identity = self._identity(self.disk.at(folder))
        if (identity in self.visited and folder != self.root.path) or _matches(relative, self.item.exclude):
            return
        self.visited.add(identity)
        try:
            files = self.disk.files(folder)
        except (TicklakeError, OSError) as error:
            yield Notice.of("failure", str(self.disk.at(folder)), error)
            return
        yield from self._files(list(files.values()), relative)
        for subfolder in self.disk.subfolders(folder):
            yield from self._folder(subfolder, posixpath.join(relative, posixpath.basename(subfolder)))

    def _wanted(self, file: InputFile, folder: str) -> bool:
        if file.named or not (self.item.include or self.item.exclude):
            return True
        relative = posixpath.join(folder, file.name)
        included = not self.item.include or _is_zip(file) or _matches(relative, self.item.include)
        return included and not _matches(relative, self.item.exclude)

    def _files(self, files: list[InputFile], relative: str, asked: bool = False) -> Found:
        """The sources among one folder's files. `asked` says that a glob matched them, or their archive."""
        files = [file for file in files if self._wanted(file, relative)]
        if self.root.is_local:
            kinds = list(map(self._kind, files))
        else:
            with ThreadPoolExecutor(16) as pool:
                kinds = list(pool.map(self._kind, files))
        by_format = defaultdict(list)
        for file, kind in zip(files, kinds, strict=True):
            path = posixpath.join(relative, file.name)
            is_asked = asked or file.named or _matches(path, self.item.include)
            if isinstance(kind, Notice):
                yield kind
            elif kind == "zip":
                yield from self._archive(file, relative if file.named else path, is_asked)
            elif FORMATS[kind].read_on_request and not is_asked:
                yield Notice("unrelated", str(file))
            else:
                by_format[kind].append(file)
        for name, own in by_format.items():
            for found in FORMATS[name].describe(own, self.item.options):
                yield found.prefixed(self.item.options.prefix) if isinstance(found, Source) else found

    def _archive(self, file: InputFile, relative: str, asked: bool) -> Found:
        try:
            folders = ZipArchive(file, self.item.options.codepage).folders
        except TicklakeError as error:
            yield Notice.of("failure", str(file), error)
            return
        found = [
            source
            for folder, members in folders.items()
            for source in self._files(list(members.values()), f"{relative}/{folder}".strip("/"))
        ]
        if asked and all(isinstance(one, Notice) and one.kind == "unrelated" for one in found):
            # An archive of nothing but tables is a zipped table. Beside a .csv, a .txt is its read-me.
            files = [file for members in folders.values() for file in members.values()]
            has_csv = any(file.name.lower().endswith(".csv") for file in files)
            tables = [file for file in files if not (has_csv and file.name.lower().endswith(".txt"))]
            found = list(self._files(tables, relative, asked=True))
        yield from found

    def _kind(self, file: InputFile) -> str | Notice:
        if known := self.remembered(file):
            return known
        name = file.name.lower()
        if name.startswith("._") and not file.named:  # macOS keeps attributes beside a file, under its name
            return Notice("unrelated", str(file))
        if claimed := next((known for known in FORMATS.values() if known.claims(name)), None):
            return claimed.name
        named = next((known for known in FORMATS.values() if name.endswith(known.extensions)), None)
        expected = named.name if named and not named.read_on_request else None
        if file.is_downloaded and (named or _is_zip(file)):  # a look would be a second download
            return named.name if named else "zip"
        try:
            head = file.head(HEAD_BYTES)
        except TicklakeError as error:
            return Notice.of(
                "failure" if expected or file.named or _is_zip(file) else "warning", str(file), error
            )
        plain = plain_head(head)
        if recognised := next((known for known in FORMATS.values() if known.recognise(plain)), None):
            return recognised.name
        if named and named.read_on_request:
            return named.name
        if _is_zip(file) or (file.named and head.startswith(_ZIP_MAGIC)):
            if isinstance(file.tree, ZipArchive):
                return Notice("warning", str(file), "an archive inside an archive is not read")
            return "zip"
        if expected or file.named:
            what = f"not a {expected} file" if expected else "not in any format that ticklake reads"
            start = f"it starts with {repr(head[:16])[1:]}" if head else "it is empty"
            return Notice("failure", str(file), f"byte 0: {what}: {start}")
        return Notice("unrelated", str(file))


def _unless_a_pattern(place: Location) -> Info | None:
    """A server may refuse a name with `*`, in place of not finding it."""
    with suppress(StorageError) if "*" in place.path else nullcontext():
        return place.info()
    return None


def _is_zip(file: InputFile) -> bool:
    """By name, since a spreadsheet is a zip archive too."""
    return file.name.lower().endswith(".zip")
