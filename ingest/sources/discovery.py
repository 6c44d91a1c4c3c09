"""Find the sources in the files, folders, globs and archives that a user names."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import accumulate

from ingest.common.errors import StorageError, TicklakeError
from ingest.formats import FORMATS
from ingest.formats.base import Format, Notice, Source
from ingest.formats.gzipped import plain_head
from ingest.formats.inputs import FileTree, InputFile, ZipArchive
from ingest.formats.options import ReadOptions
from ingest.storage.location import Location, PathLike, StorageOptions
from ingest.storage.stores.base import Info
from ingest.storage.urls import without_credentials

HEAD_BYTES = 4096
"""How much of a file's start is read to recognise its format."""
_ZIP = "zip"
"""Stands in place of a format's name for an archive."""
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")  # with members, and empty
_GLOB_CHARACTER = re.compile(r"[*?\[]")
_REMOTE_THREADS = 16

SourcesAndNotices = Iterator[Source | Notice]


@dataclass(frozen=True)
class Input:
    """A file, folder, glob, .zip or URL to ingest, with its own options."""

    path: PathLike
    options: ReadOptions = field(default_factory=ReadOptions)
    include: Sequence[str] = ()
    """If given, only files that match one of these. A pattern matches a name, or a path below `path`."""
    exclude: Sequence[str] = ()
    storage_options: StorageOptions | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        path = without_credentials(self.path) if isinstance(self.path, str) else self.path
        return f"Input({path=}, options={self.options!r}, include={self.include!r}, exclude={self.exclude!r})"


class Discovery:
    """A walk over one input. Iterating gives its sources, and a notice for each file that gives none.

    A `relative` path is one below the input's path, which is what `include` and `exclude` are matched with.
    """

    def __init__(
        self,
        item: Input,
        lake: Location | None = None,
        remembered: Callable[[InputFile], str | None] = lambda file: None,
    ) -> None:
        """Prepare a walk that leaves out the folder of `lake`.

        `remembered` gives the format of a file that has not changed, which then need not be opened.
        """
        self.root = Location.of(item.path, item.storage_options)
        if item.options.vendor:
            # An unknown vendor, or a fault in its file, is wrong usage and not the failure of one input.
            list(FORMATS["table"].describe([], item.options))
        self._input = item
        self._remembered_format = remembered
        self._tree = FileTree(self.root)
        self._visited_folders = {_folder_identity(lake)} if lake else set()

    def __iter__(self) -> SourcesAndNotices:
        shown_path = self._tree.show(self.root.path)
        try:
            info = _info_unless_glob(self.root)
            if info is None:
                yield from self._sources_in_glob(shown_path)
            elif info["type"] == "directory":
                yield from self._sources_in_folder(self.root.path, relative="")
            else:
                file = replace(self._tree.file(self.root.path, info), named=True)
                yield from self._sources_in_files([file], relative="")
        except (TicklakeError, OSError) as error:
            yield Notice.of("failure", shown_path, error)

    def _sources_in_glob(self, shown_path: str) -> SourcesAndNotices:
        """Take a path that does not exist for a glob, and yield the sources in what it matches."""
        matches = list(self._glob_matches()) if _GLOB_CHARACTER.search(self.root.path) else []
        if not matches:
            yield Notice("failure", shown_path, "no such file or folder")
        files_by_folder = defaultdict(list)
        for match in matches:
            if isinstance(match, InputFile):
                files_by_folder[match.folder].append(match)
            else:
                yield from self._sources_in_folder(match, relative=posixpath.basename(match))
        for files in files_by_folder.values():
            yield from self._sources_in_files(files, relative="", are_requested=True)

    def _glob_matches(self) -> Iterator[InputFile | str]:
        """Yield the matching files, and the paths of matching folders.

        As much of the path as exists is taken literally, since a real name may have `[` in it.
        """
        base = self.root
        patterns: list[str] = []
        while base.parent != base and _info_unless_glob(base) is None:
            patterns.insert(0, base.name)
            base = base.parent
        return self._expand_glob(base.path, patterns, ancestors=set())

    def _expand_glob(
        self, folder: str, patterns: list[str], ancestors: set[str]
    ) -> Iterator[InputFile | str]:
        """Yield what matches below a folder, where each pattern is for one level.

        `ancestors` are the folders that `**` has gone through, to which a link must not lead back.
        """
        if patterns in ([], ["**"]):
            yield folder
            return
        pattern, *deeper_patterns = patterns
        if pattern == "**":
            # It stands for no folder at all, or for a subfolder and then `**` again.
            yield from self._expand_glob(folder, deeper_patterns, ancestors)
            ancestors = ancestors | {_folder_identity(self._tree.at(folder))}
            deeper_patterns = patterns
        elif not deeper_patterns:
            for name, file in self._tree.files(folder).items():
                if _name_matches(name, pattern):
                    yield file
        for subfolder in self._tree.subfolders(folder):
            if not _name_matches(posixpath.basename(subfolder), pattern):
                continue
            if _folder_identity(self._tree.at(subfolder)) not in ancestors:
                yield from self._expand_glob(subfolder, deeper_patterns, ancestors)

    def _sources_in_folder(self, folder: str, relative: str) -> SourcesAndNotices:
        """Yield the sources in a folder and in all below it, unless it is excluded or has been visited."""
        identity = _folder_identity(self._tree.at(folder))
        if identity in self._visited_folders and folder != self.root.path:
            return
        if _path_matches(relative, self._input.exclude):
            return
        self._visited_folders.add(identity)
        try:
            files = self._tree.files(folder)
        except (TicklakeError, OSError) as error:
            yield Notice.of("failure", str(self._tree.at(folder)), error)
            return
        yield from self._sources_in_files(list(files.values()), relative)
        for subfolder in self._tree.subfolders(folder):
            relative_subfolder = posixpath.join(relative, posixpath.basename(subfolder))
            yield from self._sources_in_folder(subfolder, relative_subfolder)

    def _sources_in_files(
        self, files: list[InputFile], relative: str, are_requested: bool = False
    ) -> SourcesAndNotices:
        """Yield the sources among some files of one folder, whose path is `relative`.

        Tables such as CSV files are read only on request: where the user named them, or `include` matches
        them. `are_requested` says that a glob matched these files, or that their archive was requested.
        """
        files = [file for file in files if self._passes_filters(file, relative)]
        files_by_format = defaultdict(list)
        for file, format_name in zip(files, self._detect_formats(files), strict=True):
            relative_path = posixpath.join(relative, file.name)
            is_requested = are_requested or file.named or _path_matches(relative_path, self._input.include)
            if isinstance(format_name, Notice):
                yield format_name
            elif format_name == _ZIP:
                # An archive counts as a folder in the paths of its members, unless it is the input itself.
                relative_archive = relative if file.named else relative_path
                yield from self._sources_in_archive(file, relative_archive, is_requested)
            elif FORMATS[format_name].read_on_request and not is_requested:
                yield Notice("unrelated", str(file))
            else:
                files_by_format[format_name].append(file)
        options = self._input.options
        for name, files_of_format in files_by_format.items():
            yield from FORMATS[name].describe(files_of_format, options)

    def _sources_in_archive(self, archive: InputFile, relative: str, is_requested: bool) -> SourcesAndNotices:
        """Yield the sources among the members of a .zip."""
        try:
            folders = ZipArchive(archive, self._input.options.codepage).folders
        except TicklakeError as error:
            yield Notice.of("failure", str(archive), error)
            return
        results: list[Source | Notice] = []
        for folder, members in folders.items():
            results += self._sources_in_files(list(members.values()), f"{relative}/{folder}".strip("/"))
        if is_requested and all(map(_is_unrelated, results)):
            # An archive of nothing but tables is a zipped table.
            all_members = [member for members in folders.values() for member in members.values()]
            tables = _without_read_mes(all_members)
            results = list(self._sources_in_files(tables, relative, are_requested=True))
        yield from results

    def _passes_filters(self, file: InputFile, relative_folder: str) -> bool:
        """Tell whether `include` and `exclude` let a file through. One that the user named always passes."""
        include, exclude = self._input.include, self._input.exclude
        if file.named or not (include or exclude):
            return True
        relative_path = posixpath.join(relative_folder, file.name)
        # An archive may have members that match, though its own name does not.
        is_included = not include or _has_zip_name(file) or _path_matches(relative_path, include)
        return is_included and not _path_matches(relative_path, exclude)

    def _detect_formats(self, files: list[InputFile]) -> list[str | Notice]:
        """Return each file's format, or the notice that says why it has none."""

        def detect(file: InputFile) -> str | Notice:
            return self._remembered_format(file) or _detect_format(file)

        if self.root.is_local:
            return list(map(detect, files))
        with ThreadPoolExecutor(_REMOTE_THREADS) as pool:
            return list(pool.map(detect, files))


def _detect_format(file: InputFile) -> str | Notice:
    """Return the name of a file's format, `_ZIP` for an archive, or a notice that says why it has none."""
    name = file.name.lower()
    if name.startswith("._") and not file.named:  # macOS keeps attributes beside a file, under its name
        return Notice("unrelated", str(file))
    for candidate in FORMATS.values():
        if candidate.claims(name):
            return candidate.name
    by_extension = next((known for known in FORMATS.values() if name.endswith(known.extensions)), None)
    if file.is_downloaded:  # a look at its start would be a second download
        if by_extension:
            return by_extension.name
        if _has_zip_name(file):
            return _ZIP
    return _detect_format_by_content(file, by_extension)


def _detect_format_by_content(file: InputFile, by_extension: Format | None) -> str | Notice:
    """Recognise a file by its first bytes. `by_extension` is the format that its name suggests."""
    expected_format = by_extension.name if by_extension and not by_extension.read_on_request else None
    must_be_read = bool(expected_format) or file.named or _has_zip_name(file)
    try:
        head = file.head(HEAD_BYTES)
    except TicklakeError as error:
        return Notice.of("failure" if must_be_read else "warning", str(file), error)
    unpacked_head = plain_head(head)
    for candidate in FORMATS.values():
        if candidate.recognise(unpacked_head):
            return candidate.name
    if by_extension and by_extension.read_on_request:
        return by_extension.name
    if _has_zip_name(file) or (file.named and head.startswith(_ZIP_MAGIC)):
        if isinstance(file.tree, ZipArchive):
            return Notice("warning", str(file), "an archive inside an archive is not read")
        return _ZIP
    if not must_be_read:
        return Notice("unrelated", str(file))
    problem = f"not a {expected_format} file" if expected_format else "not in any format that ticklake reads"
    evidence = f"it starts with {repr(head[:16]).removeprefix('b')}" if head else "it is empty"
    return Notice("failure", str(file), f"byte 0: {problem}: {evidence}")


def _has_zip_name(file: InputFile) -> bool:
    """Tell an archive by its name. Its bytes would not do, since a spreadsheet is a zip archive too."""
    return file.name.lower().endswith(".zip")


def _is_unrelated(result: Source | Notice) -> bool:
    return isinstance(result, Notice) and result.kind == "unrelated"


def _without_read_mes(members: list[InputFile]) -> list[InputFile]:
    """Leave out the .txt files of an archive that has a .csv, since they describe it and are no tables."""
    if any(member.name.lower().endswith(".csv") for member in members):
        return [member for member in members if not member.name.lower().endswith(".txt")]
    return members


def _info_unless_glob(location: Location) -> Info | None:
    """Describe what is at a path, or return None if it is not there and so may be a glob."""
    try:
        return location.info()
    except StorageError:
        if "*" in location.path:  # a server may refuse such a name, in place of not finding it
            return None
        raise


def _folder_identity(folder: Location) -> str:
    """Return a name that is the same for every way of reaching a folder, so that links cannot loop."""
    return os.path.realpath(folder.path) if folder.is_local else folder.uri


def _name_matches(name: str, pattern: str) -> bool:
    """Tell whether a name matches one level of a glob, in any letter case."""
    return name == pattern or fnmatchcase(name.lower(), pattern.lower())


def _path_matches(relative: str, patterns: Sequence[str]) -> bool:
    """Tell whether a pattern matches a file or a folder above it, by name or by path, in any letter case."""
    if isinstance(patterns, str):
        patterns = [patterns]
    names = relative.lower().split("/")
    names_and_paths = [*names, *accumulate(names, posixpath.join)]
    for pattern in patterns:
        normalised = pattern.lower().replace("\\", "/").strip("/")
        for variant in {normalised, normalised.replace("**/", "")}:  # `**/` may stand for no folder
            if any(text == variant or fnmatchcase(text, variant) for text in names_and_paths):
                return True
    return False
