"""What a file means, for each row of the table in docs/sources.md."""

import re

import pytest

from ingest.sources.changes import Action, Decision, Facts, PathRole, Previous, Twin, classify_change
from tests.support.helpers import ROOT

AT_MAIN_PATH = {"path_role": PathRole.MAIN}
UNCHANGED = AT_MAIN_PATH | {"twin": Twin.PREVIOUS, "is_twins_main_path": True}
ELSEWHERE = {"twin": Twin.ANOTHER}
CHANGED_COPY = {"path_role": PathRole.COPY, "previous_is_elsewhere": True}
WITH_LESS = AT_MAIN_PATH | {"loses_rows": True}
NEXT_WINDOW = WITH_LESS | {"has_rolled_on": True}
BECOMES_ANOTHER = Decision(Action.NEW, Previous.FORGETS_THE_PATH)

# What the user does, in the words of the docs: the facts, and the decision.
DOCUMENTED = {
    "Add a file": ({}, Decision(Action.NEW)),
    "Touch a file": (UNCHANGED, Decision(Action.UNCHANGED)),
    "Move or rename a file": (ELSEWHERE | {"twin_has_lost_its_file": True}, Decision(Action.MOVED)),
    "Move it, and give other options": (
        ELSEWHERE | {"twin_has_lost_its_file": True, "settings_differ": True},
        Decision(Action.READ_AGAIN),
    ),
    "Copy, link, gzip or zip it": (ELSEWHERE | {"settings_differ": True}, Decision(Action.COPY)),
    "Unplug a disk, and ingest the same files from another": (ELSEWHERE, Decision(Action.COPY)),
    "Update a file": (AT_MAIN_PATH, Decision(Action.REPLACED)),
    "Leave a backup with the earlier bytes": ({"has_earlier_bytes": True}, Decision(Action.STALE_COPY)),
    "Update a file and its copies alike": (
        {"path_role": PathRole.COPY, "twin": Twin.PREVIOUS},
        Decision(Action.COPY),
    ),
    "Add rows to a copy": (CHANGED_COPY | {"extends_previous": True}, Decision(Action.GROWN)),
    "Cut a copy short": (
        CHANGED_COPY | {"is_start_of_previous": True, "loses_rows": True},
        Decision(Action.SHORTER_COPY),
    ),
    "Change a copy in any other way": (CHANGED_COPY, BECOMES_ANOTHER),
    "Rename `today` to `monday`, and begin a new `today`": (
        WITH_LESS | {"previous_is_elsewhere": True, "shares_no_time": True},
        BECOMES_ANOTHER,
    ),
    "Swap the names of two files": (
        WITH_LESS | ELSEWHERE | {"twin_has_lost_its_file": True, "previous_was_renamed": True},
        Decision(Action.MOVED, Previous.FORGETS_THE_PATH),
    ),
    "Overwrite one source's file with another's": (
        AT_MAIN_PATH | ELSEWHERE,
        Decision(Action.COPY, Previous.REMOVED),
    ),
    "Update a file so that it has less": (WITH_LESS, Decision(Action.REFUSED)),
    "Roll a window on, under `--on-overlap newest`": (
        NEXT_WINDOW | {"previous_hides": True},
        BECOMES_ANOTHER,
    ),
    "Ingest it with other options": (UNCHANGED | {"settings_differ": True}, Decision(Action.READ_AGAIN)),
    "Ingest it after its data files were lost": (
        UNCHANGED | {"twin_needs_mending": True},
        Decision(Action.READ_AGAIN),
    ),
}
FINER_POINTS = {
    "force replaces a file with less": (WITH_LESS | {"force": True}, Decision(Action.REPLACED)),
    "force replaces a window too": (
        NEXT_WINDOW | {"previous_hides": True, "force": True},
        Decision(Action.REPLACED),
    ),
    "a window is refused under keep": (NEXT_WINDOW, Decision(Action.REFUSED)),
    "another's bytes with less are refused": (WITH_LESS | ELSEWHERE, Decision(Action.REFUSED)),
    "options that drop rows are refused": (
        UNCHANGED | {"settings_differ": True, "options_lose_rows": True},
        Decision(Action.REFUSED),
    ),
    "a copy mends its source": (ELSEWHERE | {"twin_needs_mending": True}, Decision(Action.READ_AGAIN)),
    "the last copy is updated like a main path": ({"path_role": PathRole.COPY}, Decision(Action.REPLACED)),
}


@pytest.mark.parametrize("case", [*DOCUMENTED, *FINER_POINTS])
def test_the_decision_follows_from_the_facts(case):
    facts, decision = (DOCUMENTED | FINER_POINTS)[case]
    assert classify_change(Facts(**facts)) == decision


def test_the_cases_are_those_of_the_docs():
    page = (ROOT / "docs/sources.md").read_text(encoding="utf-8")
    table = page.partition("| What you do |")[2].partition("\n\n")[0]
    assert re.findall(r"^\| (.*?) \|", table, re.MULTILINE) == list(DOCUMENTED)
