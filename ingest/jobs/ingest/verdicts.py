"""What finished work means for the lake as it stands at the moment of the commit.

A source is its content. It has a home, where its file is, and may have copies elsewhere. docs/sources.md has
a table of what happens in each situation.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ingest.common.errors import LakeError
from ingest.common.wording import some_of
from ingest.formats import FORMATS
from ingest.jobs.ingest import losses
from ingest.jobs.ingest.ledger import Ledger
from ingest.jobs.ingest.losses import Edition
from ingest.jobs.ingest.names import security_name
from ingest.jobs.ingest.report import Outcome, SourceReport
from ingest.jobs.ingest.rules import Rules
from ingest.jobs.ingest.work import Done, Task
from ingest.lake.catalog import Catalog
from ingest.lake.datafile import checksums, faults
from ingest.lake.entries import NOT_COMMITTED, Place, SourceEntry
from ingest.lake.reader import begins_with
from ingest.sources import identity
from ingest.sources.whereabouts import Whereabouts

Result = tuple[Task, Done]
_OPTIONS = (
    "instrument",
    "prefix",
    "timezone",
    "date",
    "open_time",
    "price_divisor",
    "codepage",
    "date_format",
    "decimal",
    "columns",
    "view",
    "timeframe",
)
_ROLLING = " If it is a rolling window, --on-overlap newest keeps both as one history."


class Verdicts:
    def __init__(
        self,
        catalog: Catalog,
        finished: Sequence[Result],
        rules: Rules,
        whereabouts: Whereabouts,
        barred: Mapping[str, str],
    ) -> None:
        """`barred` says, by name, why some sources may not come in."""
        self._root, self._rules, self._whereabouts = catalog.root, rules, whereabouts
        self._barred = barred
        self.ledger = Ledger(catalog.snapshot, finished)
        self.reports: list[SourceReport] = []
        self.warnings: list[tuple[str, str]] = []
        self.refused: list[Result] = []
        """Another file of the run may yet explain these, as when one is renamed and begun anew."""
        self.released: set[str] = set()
        """The URIs of copies whose rows the lake no longer has."""
        self._found = {(task.source.key, done.plain_digest) for task, done in finished}
        for task, done in sorted(finished, key=self._turn):
            if done.error is not None:
                self._say(task, "failed", error=done.error)
            else:
                self._judge(task, done)

    def _turn(self, result: Result) -> tuple[object, ...]:
        """What the lake has comes before what changes it, a home before its copies, and then by name."""
        task, done = result
        old = self.ledger.at(task)
        is_home = old is not None and self._is_home(old, task)
        return not self.ledger.with_digest(done.plain_digest), not is_home, old is None, task.source.file.path

    def _judge(self, task: Task, done: Done) -> None:
        old = self.ledger.at(task)
        copy = old and next((own for own in old.copies if own.uri == task.source.file.uri), None)
        if old and copy and copy.plain_digest == done.plain_digest != old.plain_digest:
            return self._as_a_copy(task, old, done.plain_digest)
        if (entry := done.entry or self._as_known(task, done.digest, old)) is None:
            return self._say(
                task, "failed", error="its source changed in the lake meanwhile; ingest it again"
            )
        new = Edition(entry, done.files, done.coverage, done.hole)
        twin = self._twin(task, new, old)
        if twin and old and twin.source_id != old.source_id:
            return self._now_another_source(task, done, new, old, twin)
        if twin:
            return self._same_bytes(task, done, new, twin)
        if not old and (later := self.ledger.with_stale_copy(entry)):
            self._warn(
                task, f"it has the earlier bytes of {later.name}, and is not counted while it stays so"
            )
            return self._as_a_copy(task, later, entry.plain_digest)
        if done.entry is None:  # an empty file, which is nobody's copy
            new = Edition(entry.but(copies=[], since=NOT_COMMITTED), [])
        return self._other_bytes(task, done, new, old) if old else self._add(task, new)

    def _as_known(self, task: Task, digest: str, old: SourceEntry | None) -> SourceEntry | None:
        """The entry that a file would have had, which was not decoded since the lake has its bytes."""
        source = task.source
        found = [
            own
            for own in self.ledger.with_digest(digest)
            if (own.format, own.key) == (source.format, source.key)
        ]
        read_as = {"settings": json.dumps(source.settings), "revision": FORMATS[source.format].revision}
        alike = [own for own in found if (own.settings, own.revision) == tuple(read_as.values())]
        entry = next(iter(alike or [own for own in found if own is old]), None)
        return entry and entry.but(uri=source.file.uri, stamp=task.stamp, mount=task.mount)

    def _twin(self, task: Task, new: Edition, old: SourceEntry | None) -> SourceEntry | None:
        """The source that has this content."""
        entry = new.entry
        is_own = old and old.plain_digest == entry.plain_digest
        if old and is_own and old.instruments == entry.instruments:
            return old
        found = self.ledger.with_digest(entry.plain_digest) if entry.rows else []
        kin = [own for own in found if own is not old and identity.content(own) == identity.content(entry)]
        copied = (own for own in kin if own.instruments == entry.instruments)
        moved = (
            own for own in kin if not old and not self._elsewhere(own, task, ("same", "changed", "unknown"))
        )
        renamed = old if old and is_own and self._is_home(old, task) else None
        return next(copied, None) or renamed or next(moved, None)

    def _is_home(self, entry: SourceEntry, task: Task) -> bool:
        return entry.uri in task.uris

    def _elsewhere(
        self, entry: SourceEntry, task: Task, states: Sequence[str] = ("same", "unknown")
    ) -> list[Place]:
        """The other places that still have the source's bytes, for all that can be told."""
        return [
            place
            for place in (entry.home, *entry.copies)
            if place.uri not in task.uris
            and place.plain_digest == entry.plain_digest
            and self._whereabouts.state(place, entry) in states
        ]

    def _same_bytes(self, task: Task, done: Done, new: Edition, twin: SourceEntry) -> None:
        was_home = self._is_home(twin, task)
        is_home = was_home or self.ledger.has_lost_its_home(twin) or self._whereabouts.is_gone(twin.home)
        if is_home:
            twin = self.ledger.amend(twin, **_at(new.entry.home), copies=_without(twin.copies, task))
        if done.entry and (
            self._needs_mending(twin, new) if twin.settings == new.entry.settings else is_home
        ):
            kept = {
                "copies": twin.copies,
                "arrived_ns": twin.arrived_ns or twin.ingested_ns,
                **_at(twin.home),
            }
            self._take(task, replace(new, entry=new.entry.but(**kept)), twin)
        elif is_home:
            self.ledger.amend(twin, hides=self._hides(twin))
            self._say(task, "unchanged" if was_home else "moved", twin.source_id)
        else:
            self._as_a_copy(task, twin, twin.plain_digest)
            if changes := _other_options(twin, new.entry):
                self._warn(
                    task, f"it is a copy of {twin.name}, whose options stand. Ingest that, if {changes}"
                )

    def _needs_mending(self, entry: SourceEntry, new: Edition) -> bool:
        if entry.revision != new.entry.revision:
            return True
        return self._rules.force and bool(faults(self._root, checksums(self.ledger.edition(entry).files)))

    def _as_a_copy(self, task: Task, entry: SourceEntry, digest: str) -> None:
        place = Place(uri=task.source.file.uri, stamp=task.stamp, mount=task.mount, plain_digest=digest)
        copies = sorted([*_without(entry.copies, task), place], key=lambda copy: copy.uri)
        self.ledger.amend(entry, copies=copies, hides=self._hides(entry))
        self._say(task, "copy", entry.source_id)

    def _now_another_source(
        self, task: Task, done: Done, new: Edition, old: SourceEntry, twin: SourceEntry
    ) -> None:
        """A place of one source has come to hold the bytes of another."""
        editions, holding = list(map(self.ledger.edition, (old, twin))), self._elsewhere(old, task)
        is_renamed = old.plain_digest != twin.plain_digest and (old.key, old.plain_digest) in self._found
        if holding or is_renamed or (self._hides(old) and losses.has_rolled_on(self._root, *editions)):
            self._leave(task, old, holding)
        elif (cause := losses.loss(self._root, *editions)) and not self._rules.force:
            return self._refuse(task, done, cause)
        else:
            self.ledger.drop(old)
            self._warn(task, f"it is now the same as {twin.name}, so its earlier rows were removed")
        return self._same_bytes(task, done, new, twin)

    def _other_bytes(self, task: Task, done: Done, new: Edition, old: SourceEntry) -> None:
        before, holding = self.ledger.edition(old), self._elsewhere(old, task)
        cause = losses.loss(self._root, before, new)
        if holding and not self._is_home(old, task):
            if self._begins_with(before, new):
                self._warn(task, f"it has only the first rows of {old.name}, and is not counted again")
                return self._as_a_copy(task, old, new.entry.plain_digest)
            goes_its_own_way = bool(cause) or not self._begins_with(new, before)
        else:
            goes_its_own_way = bool(holding and cause and losses.share_no_time(old, new.entry))
        has_rolled = bool(cause) and losses.has_rolled_on(self._root, before, new)
        if goes_its_own_way or (has_rolled and self._hides(old)):
            if task.source.name not in self._barred:
                self._leave(task, old, holding)
            return self._add(task, new, self._hides(old) if has_rolled else None)
        if cause and not self._rules.force:
            return self._refuse(task, done, cause, _ROLLING * has_rolled)
        return self._replace(task, new, old, holding, bool(cause))

    def _begins_with(self, longer: Edition, start: Edition) -> bool:
        if (
            not set(start.entry.instruments) <= set(longer.entry.instruments)
            or start.entry.rows > longer.entry.rows
        ):
            return False
        if self._rules.dry_run:  # which has written no rows to compare
            return start.entry.first_ns == longer.entry.first_ns and start.entry.rows < longer.entry.rows
        with suppress(LakeError):
            return begins_with(self._root, longer.files, start.files)
        return False

    def _leave(self, task: Task, entry: SourceEntry, holding: list[Place]) -> None:
        """The place is no longer the source's, unless it has no other to call its home."""
        home = holding[0] if holding and self._is_home(entry, task) else entry.home
        copies = [copy for copy in _without(entry.copies, task) if copy != home]
        self.ledger.amend(entry, **_at(home), copies=copies)

    def _replace(self, task: Task, new: Edition, old: SourceEntry, holding: list[Place], loses: bool) -> None:
        others = _without([old.home, *old.copies], task)
        copies = [
            own for own in others if not self._whereabouts.is_gone(own) and not (loses and own in holding)
        ]
        if not self._take(task, replace(new, entry=new.entry.but(copies=copies)), old):
            return
        if names := some_of(place.uri for place in holding):
            fate = (
                "whose rows come back when it is ingested"
                if loses
                else "which is not counted while it stays so"
            )
            self._warn(task, f"its earlier bytes are still in a copy, {fate}: {names}")
            self.released |= {place.uri for place in holding if loses}
        if security_name(old) and (name := security_name(new.entry)) not in (None, security_name(old)):
            self._warn(task, f"its security is now named {name!r}, not {security_name(old)!r}")

    def _add(self, task: Task, new: Edition, hides: bool | None = None) -> None:
        entry = new.entry.but(source_id=self.ledger.free_id(task.source), hides=hides or self._rules.hides)
        if self._take(task, replace(new, entry=entry), None) and (other := self.ledger.displaced_by(entry)):
            self._warn(
                task,
                f"this file was {other.key} before, whose rows stay too. If that is only its old symbol, "
                f"run `ticklake remove {other.source_id}`",
            )

    def _take(self, task: Task, new: Edition, old: SourceEntry | None) -> bool:
        if cause := self._barred.get(task.source.name):
            self._say(task, "failed", old.source_id if old else None, cause, refused=True)
            return False
        entry = new.entry.but(source_id=old.source_id, hides=self._hides(old)) if old else new.entry
        self.ledger.write(entry, new.files)
        self.warnings += [(task.source.name, warning) for warning in entry.warnings]
        if old and (changes := _other_options(old, entry)):
            self._warn(task, f"its rows were replaced, and {changes}")
        outcome: Outcome = "replaced" if old else "ingested"
        partial, size = entry.status == "partial", sum(file.bytes for file in new.files)
        self.reports.append(
            SourceReport(task.source.name, outcome, entry.source_id, entry.format, partial, entry.rows, size)
        )
        return True

    def _hides(self, entry: SourceEntry) -> bool:
        return self._rules.hides if self._rules.on_overlap else entry.hides

    def _refuse(self, task: Task, done: Done, cause: str, advice: str = "") -> None:
        self.refused.append((task, done))
        error = f"{cause}. The lake keeps the earlier rows; --force replaces them.{advice}"
        self._say(task, "failed", error=error, refused=True)

    def _say(
        self,
        task: Task,
        outcome: Outcome,
        source_id: str | None = None,
        error: str | None = None,
        refused: bool = False,
    ) -> None:
        source = task.source
        self.reports.append(
            SourceReport(
                source.name, outcome, source_id or task.source_id, source.format, error=error, refused=refused
            )
        )

    def _warn(self, task: Task, text: str) -> None:
        self.warnings.append((task.source.name, text))


def _at(place: Place) -> dict[str, Any]:
    return {"uri": place.uri, "stamp": place.stamp, "mount": place.mount}


def _without(places: list[Place], task: Task) -> list[Place]:
    return [place for place in places if place.uri not in task.uris]


def _other_options(old: SourceEntry, new: SourceEntry) -> str:
    """A forgotten --timezone would otherwise move every time without a word."""
    before, now = json.loads(old.settings), json.loads(new.settings)
    changed = [name for name in _OPTIONS if before and before.get(name) != now.get(name)]
    if not changed and old.plain_digest == new.plain_digest and old.instruments != new.instruments:
        return f"its instrument is now {some_of(new.instruments)}, not {some_of(old.instruments)}"
    return ", ".join(f"its {name} is now {now.get(name)!r}, not {before.get(name)!r}" for name in changed)
