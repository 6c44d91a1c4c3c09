"""Decide what a file that has been read means for the lake. docs/sources.md has the same table in words.

This is a pure function of facts that are gathered beforehand. Two sources may be involved. The *previous*
source is the one that was last seen at the file's path. The *twin* is the one that has the file's bytes.
They are often the same, and either may not exist.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


class PathRole(Enum):
    """What the file's path was to the previous source."""

    NONE = auto()
    MAIN = auto()
    COPY = auto()


class Twin(Enum):
    NONE = auto()
    PREVIOUS = auto()
    ANOTHER = auto()


@dataclass(frozen=True, kw_only=True)
class Facts:
    path_role: PathRole = PathRole.NONE
    twin: Twin = Twin.NONE
    has_earlier_bytes: bool = False
    """The file is a backup with bytes that a source had before it was replaced."""
    force: bool = False

    # These are about the twin.
    is_twins_main_path: bool = False
    twin_has_lost_its_file: bool = False
    """Its main path is gone, or now holds another source."""
    settings_differ: bool = False
    options_lose_rows: bool = False
    """The same bytes give markedly fewer rows with the new settings."""
    twin_needs_mending: bool = False
    """Its reader has been corrected since, or its data files are lost or damaged."""

    # These are about the previous source, where the file no longer has its bytes.
    previous_is_elsewhere: bool = False
    """Another of its paths still has its bytes."""
    previous_was_renamed: bool = False
    """Another file of this run has its bytes."""
    previous_hides: bool = False
    """It is under `--on-overlap newest`."""
    loses_rows: bool = False
    """Putting the file in its place would lose data."""
    has_rolled_on: bool = False
    """The file is a later window on the same history."""
    shares_no_time: bool = False
    is_start_of_previous: bool = False
    extends_previous: bool = False


class Action(Enum):
    """What becomes of the file."""

    NEW = auto()
    """It becomes a source of its own."""
    UNCHANGED = auto()
    MOVED = auto()
    """Its path becomes the twin's main path."""
    READ_AGAIN = auto()
    """Its rows take the place of the twin's, which are from the same bytes."""
    COPY = auto()
    """Its path is noted as a copy of the twin."""
    STALE_COPY = auto()
    """Its path is noted as a copy that has earlier bytes, and it is not counted."""
    SHORTER_COPY = auto()
    """It has only the first rows of the previous source, and is not counted."""
    GROWN = auto()
    """It was a copy, has gained rows, and takes the place of the previous source."""
    REPLACED = auto()
    REFUSED = auto()


class Previous(Enum):
    """What becomes of the previous source, besides what the action says."""

    UNAFFECTED = auto()
    FORGETS_THE_PATH = auto()
    """It keeps its rows. If this was its main path, a copy takes over."""
    REMOVED = auto()


class Decision(NamedTuple):
    action: Action
    previous: Previous = Previous.UNAFFECTED


def classify_change(facts: Facts) -> Decision:
    if facts.has_earlier_bytes:
        return Decision(Action.STALE_COPY)
    has_previous = facts.path_role is not PathRole.NONE
    if facts.twin is Twin.NONE:
        return _classify_new_bytes(facts) if has_previous else Decision(Action.NEW)
    action = _classify_known_bytes(facts)
    if facts.twin is Twin.PREVIOUS or not has_previous or action is Action.REFUSED:
        return Decision(action)
    # A path of one source has come to hold the bytes of another.
    if facts.previous_is_elsewhere or facts.previous_was_renamed or _is_next_window(facts):
        return Decision(action, Previous.FORGETS_THE_PATH)
    if facts.loses_rows and not facts.force:
        return Decision(Action.REFUSED)
    return Decision(action, Previous.REMOVED)


def _classify_known_bytes(facts: Facts) -> Action:
    is_main_path = facts.is_twins_main_path or facts.twin_has_lost_its_file
    if facts.settings_differ:
        if not is_main_path:
            return Action.COPY  # The options of the main path stand.
        return Action.REFUSED if facts.options_lose_rows and not facts.force else Action.READ_AGAIN
    if facts.twin_needs_mending:
        return Action.READ_AGAIN
    if facts.is_twins_main_path:
        return Action.UNCHANGED
    return Action.MOVED if is_main_path else Action.COPY


def _classify_new_bytes(facts: Facts) -> Decision:
    becomes_another_source = Decision(Action.NEW, Previous.FORGETS_THE_PATH)
    if facts.path_role is PathRole.COPY and facts.previous_is_elsewhere:
        if facts.is_start_of_previous:
            return Decision(Action.SHORTER_COPY)
        if facts.extends_previous and not facts.loses_rows:
            return Decision(Action.GROWN)
        return becomes_another_source
    if not facts.loses_rows:
        return Decision(Action.REPLACED)
    was_begun_anew = facts.previous_is_elsewhere and facts.shares_no_time
    if was_begun_anew or _is_next_window(facts):
        return becomes_another_source
    return Decision(Action.REPLACED if facts.force else Action.REFUSED)


def _is_next_window(facts: Facts) -> bool:
    """Tell whether a rolling window is to be kept beside the earlier one. `--force` replaces it instead."""
    return facts.previous_hides and facts.has_rolled_on and not facts.force
