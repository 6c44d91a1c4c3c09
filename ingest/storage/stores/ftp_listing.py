"""Parse the lines in which an FTP server lists a folder: those of MLSD, and those of LIST."""

import posixpath
import re
from collections.abc import Mapping

from ingest.storage.stores.base import Info

LINK = "link"
"""The type of an entry that has yet to be followed to a file or a folder."""

# -rw-r--r--    1 0        0            4890 Mar 04 10:15 a.qsh
# Exactly one space comes before the name, which may itself start with spaces. A year is padded to the width
# of a time, on either side.
_UNIX_LINE = re.compile(
    r"(?P<kind>[-a-zA-Z])[-a-zA-Z]{9}.*? (?P<size>\d+) +"
    r"(?P<time>(?:[^\d\s]\S* +\d\d?|\d{4}-\d\d-\d\d) (?: *\d\d?:\d\d| +\d{4}|\d{4} ?)) (?P<name>.+)"
)
# 03-04-24  10:15AM       <DIR>          2024
_DOS_LINE = re.compile(
    r"(?P<time>\d\d-\d\d-\d{2,4} +\d\d:\d\d(?:[AP]M)?) +(?:<DIR> {1,10}|(?P<size>\d+) )(?P<name>.+)"
)
_LINE_WITH_NO_ENTRY = re.compile(r"(?:total \S+)?\s*")
_TYPE_BY_UNIX_KIND = {"-": "file", "d": "directory", "l": LINK}
_TYPE_BY_MLSD_TYPE = {"file": "file", "dir": "directory"}
_MLSD_TYPES_OF_DOTS = ("cdir", "pdir")
_DOTS = (".", "..")


def parse_mlsd_entry(folder: str, name: str, facts: Mapping[str, str]) -> Info | None:
    """Describe an entry that MLSD lists. Return None for the folder itself, and for its parent."""
    mlsd_type = facts.get("type", "").lower()
    if name in _DOTS or mlsd_type in _MLSD_TYPES_OF_DOTS:
        return None
    entry_type = _TYPE_BY_MLSD_TYPE.get(mlsd_type, LINK)  # each server has its own word for a link
    size = int(facts["size"]) if "size" in facts else None
    entry = _make_entry(folder, name, entry_type, size)
    if "modify" in facts:
        entry["modify"] = facts["modify"]
    return entry


def parse_list_line(folder: str, line: str) -> Info | None:
    """Describe the entry on a line of LIST. Return None if it is no file, folder or link below the folder.

    The entry's `listed_time` has no seconds, and after half a year no time of day either.
    """
    if _LINE_WITH_NO_ENTRY.fullmatch(line):
        return None
    match = _UNIX_LINE.fullmatch(line) or _DOS_LINE.fullmatch(line)
    if match is None:
        raise OSError(f"the server lists the folder in a form that is not understood: {line!r}")
    if match.re is _UNIX_LINE:
        entry_type = _TYPE_BY_UNIX_KIND.get(match["kind"])
    else:
        entry_type = "file" if match["size"] else "directory"
    name = match["name"]
    if entry_type == LINK:
        name, _, _target = name.partition(" -> ")
    if entry_type is None or name in _DOTS:
        return None
    entry = _make_entry(folder, name, entry_type, int(match["size"] or 0))
    return entry | {"listed_time": " ".join(match["time"].split())}


def _make_entry(folder: str, name: str, entry_type: str, size: int | None) -> Info:
    path = posixpath.join(folder, posixpath.basename(name))  # some servers list whole paths
    return {"name": path, "type": entry_type, "size": size if entry_type == "file" else 0}
