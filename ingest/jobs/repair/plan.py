"""The commit that makes the catalog say what the files do."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

from ingest.common.scope import date_of
from ingest.common.wording import counted, some_of
from ingest.formats import TABLES
from ingest.jobs.ingest.losses import outline_loss
from ingest.jobs.repair.editions import UNDESCRIBED, Found, described, incomplete, inspect_all
from ingest.jobs.repair.report import RepairReport
from ingest.lake import paths
from ingest.lake.datafile import checksums, faults
from ingest.lake.entries import FileEntry, SourceEntry, file_entries, source_entry, totals
from ingest.lake.inspection import label_at
from ingest.lake.log import Change, Checkpoint, Retired, Shelf
from ingest.lake.salvage import SalvagedCatalog
from ingest.lake.survey import shelf_of, survey
from ingest.sources import identity


class Plan:
    def __init__(self, catalog: SalvagedCatalog, run: str | None) -> None:
        self._catalog, self._root, self._history = catalog, catalog.root, catalog.history
        self.found = found = survey(catalog, TABLES, run)
        self.change, self.report = Change(), RepairReport()
        self.revived: dict[str, str] = {}
        """The files to put back in the table folders: where each is now, by its path there."""
        self.copied: dict[str, str] = {}
        """The same for files that also stay where they are, until they are retired."""
        self._run = run or paths.DRY_RUN
        self._number = max(catalog.next, catalog.head.commit + 1)
        self._born, self._ended = self._lives()
        self._tags = self._keep_tags()
        self._entries = catalog.snapshot.by_id()
        self._listed: dict[str, list[FileEntry]] = {source_id: [] for source_id in self._entries}
        for file in file_entries(catalog.snapshot.files):
            self._listed[file.source_id].append(file)
        present = [file for files in self._listed.values() for file in files if file.path in found.sizes]
        self._faults = faults(self._root, checksums(present))
        self._live = {
            _as_read(self._entries[source_id]): source_id
            for source_id, files in self._listed.items()
            if files and all(map(self._is_sound, files))
        }
        self._contents: set[tuple[object, ...]] | None = None
        self._settle_sources()
        self._settle_history()
        self._settle_log()

    def _is_sound(self, file: FileEntry) -> bool:
        return file.path in self.found.sizes and file.path not in self._faults

    def _lives(self) -> tuple[dict[str, int], dict[str, int]]:
        """By path, the commits that added and retired each file, as far as any that can be read says."""
        born, ended, live = dict[str, int](), dict[str, int](), dict[str, list[str]]()
        for number, commit in self._catalog.audit.commits.items():
            change = commit.change
            if commit.command is None:  # format version 1 did not list what it deleted
                for source_id in (*change.dropped, *(entry.source_id for entry in change.sources)):
                    ended |= dict.fromkeys(live.pop(source_id, ()), number)
            ended |= {file.path: number for file in change.retired if file.shelf == "retired"}
            for file in change.files:
                born.setdefault(file.path, number)
                live.setdefault(file.source_id, []).append(file.path)
                ended.pop(file.path, None)
        return born, ended

    def _keep_tags(self) -> dict[int, set[str]]:
        """Tags outlast the catalog. Returns the files of each tagged version."""
        catalog, tags, files = self._catalog, self._history.tags, {}
        if catalog.head.commit >= max(catalog.audit.commits, default=0) and catalog.head.commit:
            tags = catalog.head.tags
        for name, version in tags.items():
            place = self._root / paths.tagged(version)
            if base := Checkpoint.decode(
                version, place.read() if paths.tagged(version) in self.found.sizes else b""
            ):
                files[version] = set(base.files["path"].to_pylist())
            elif not self._history.is_kept(version) or version >= min(catalog.audit.bad, default=version + 1):
                self.report.lost.append(f"the tag {name!r}, whose version can no longer be worked out")
                tags = {other: own for other, own in tags.items() if other != name}
        before = self._history.tags
        self.change.tags = {n: tags.get(n) for n in {*tags, *before} if tags.get(n) != before.get(n)}
        return files

    def _retire(self, path: str, shelf: Shelf = "retired", at: str | None = None) -> None:
        """Of a file that the catalog may never have known, and whose versions must be worked out."""
        since = self._born.get(path)
        versions = [version for version, files in self._tags.items() if path in files]
        if since is not None:
            versions += [since, self._ended.get(path, self._number) - 1]
        span = (min(versions), max(versions) + 1) if versions else (0, 0)
        self.change.retired.append(Retired(path, self.found.sizes[at or path], *span, shelf))

    def _settle_sources(self) -> None:
        found, retired = self.found, self._history.retired
        strays = [path for path in (*found.unlisted, *found.of_dead_runs) if path not in self._ended]
        for path in {*found.unlisted, *found.of_dead_runs} & self._ended.keys():
            self._retire(path)
        set_aside = {paths.shelved(path, file.shelf) for path, file in retired.items()} | {*found.forgotten}
        aside = [
            at
            for at in sorted(set_aside & found.sizes.keys())
            for path, shelf in [paths.unshelved(at)]
            if shelf == "aside" and path not in self._ended and path not in found.sizes
        ]
        editions, unreadable = inspect_all(self._root, [*strays, *aside])
        for path in (path for path in unreadable if path in strays):
            is_unfinished = path in found.of_dead_runs
            self._retire(path, "aside" if is_unfinished else "damaged")
            self.report.lost.extend(
                [f"{path}, which cannot be read and is kept in {paths.HISTORY}"] * (not is_unfinished)
            )
        by_source = defaultdict(list)
        for edition in sorted(editions.values(), key=lambda edition: edition.written_ns):
            by_source[edition.source_id].append(edition)
        for source_id in sorted(self._entries.keys() | by_source.keys()):
            self._settle(source_id, by_source[source_id])

    def _settle(self, source_id: str, others: list[Found]) -> None:
        """Choose between what the catalog lists of a source and the other editions of it on disk."""
        old, listed = self._entries.get(source_id), self._listed.get(source_id, [])
        sound = list(filter(self._is_sound, listed))
        displaced = {file.path for file in listed} & {*self.found.displaced}
        if old and displaced:  # a commit that is lost replaced or removed it
            entry, files = None, list[FileEntry]()
        else:
            entry, files = self._what_is_left(old, listed, sound, others)
        chosen = None
        for edition in others:
            if self._takes_over(edition, entry if files or not listed else None):
                chosen, entry, files = edition, edition.entry(), edition.files
        for edition in (edition for edition in others if edition is not chosen):
            for path in (path for path, at in edition.at.items() if path == at):
                self._retire(path, "aside" if path in self.found.of_dead_runs else "retired")
            if any(path in self.found.unlisted for path in edition.at):
                self._pass_over(edition, entry)
        if chosen and entry:
            entry = self._adopt(chosen, entry, old)
        elif old and displaced:
            self.report.mended.append(f"removed {old.name} again, as a commit that is lost had done")
        if old and not displaced and not chosen:
            self._note_lost(old, [file for file in listed if file not in sound])
        if entry is None or (listed and not files):
            self.change.dropped += [source_id] * bool(old)
        elif entry != old or files != listed:
            self.change.sources.append(entry)
            self.change.files += files
        for file in (file for file in listed if file not in sound and file.path not in displaced):
            span = old.since if old else 0, self._number
            if file.path in self._faults:
                self.change.retired.append(Retired(file.path, file.bytes, *span, "damaged"))
            else:
                self.change.deleted.append(file.path)
            self.change.gone.append((span[0], span[1] - 1))

    def _pass_over(self, edition: Found, instead: SourceEntry | None) -> None:
        """A catalog that is out of date can give the next stretch of a rolling window the last one's id."""
        entry, what = edition.entry(), f"another reading of {edition.source_id}: {described(edition.files)}"
        is_other = instead and edition.is_whole and instead.plain_digest != entry.plain_digest
        if not (instead and is_other and (cause := outline_loss(entry, instead))):
            self.report.mended.append(f"retired {what}")
        elif not (entry.hides or instead.hides):
            self.report.lost.append(f"{what}, which is retired. Of the reading that stands, {cause}")
        else:
            taken = {
                *self._entries,
                *self.report.recovered,
                *(paths.name_part(own, "source") for own in self.found.unlisted),
            }
            source_id = identity.source_id(entry.uri, entry.key, taken)
            name = paths.new_edition(source_id, self._run)
            for file in edition.files:
                self.change.files.append(
                    replace(file, source_id=source_id, path=paths.in_edition(file.path, name))
                )
                self.copied[self.change.files[-1].path] = file.path
            self.change.sources.append(replace(entry, source_id=source_id))
            self.report.recovered[source_id] = entry.uri

    def _what_is_left(
        self, old: SourceEntry | None, listed: list[FileEntry], sound: list[FileEntry], others: list[Found]
    ) -> tuple[SourceEntry | None, list[FileEntry]]:
        """The listed edition's sound files, with any that were lost and have come back."""
        if old is None or (old.rows and not listed):  # only a commit that is lost listed its files
            return None, []
        name = paths.name_part(listed[0].path, "edition") if listed else None
        numbers = {paths.name_part(file.path, "number") for file in sound}
        for own in [own for own in others if paths.name_part(own.files[0].path, "edition") == name]:
            others.remove(own)
            for file in own.files:
                if paths.name_part(file.path, "number") in numbers:
                    self._retire(file.path)
                else:
                    sound = [*sound, file]
                    self.report.mended.append(f"took {file.path} back in")
            if (label := own.label) and label.files == len(sound):
                said = {name: label.source[name] for name in ("status", "warnings", "revision")}
                return replace(old, **said, **totals(sound, TABLES)), sound
        return (old if sound == listed else incomplete(old, sound)), sound

    def _takes_over(self, edition: Found, entry: SourceEntry | None) -> bool:
        """A dead run's source may never have been committed, so it must pass as an ingest's would."""
        new = edition.entry()
        is_doubtful = any(path in self.found.of_dead_runs or path != at for path, at in edition.at.items())
        if is_doubtful and not (edition.is_whole and self._is_new_content(new)):
            return False
        if entry is None and edition.is_whole and new.rows:  # it may have come in again from another path
            return self._live.setdefault(_as_read(new), new.source_id) == new.source_id
        if entry is None or not entry.rows:
            return True
        is_later = edition.written_ns > entry.ingested_ns and edition.is_whole
        return is_later and (new.plain_digest == entry.plain_digest or not outline_loss(entry, new))

    def _is_new_content(self, entry: SourceEntry) -> bool:
        """Whether it is no copy of another source, nor of anything that was replaced or removed."""
        if self._contents is None:
            others = [path for path in self.found.sizes if path.endswith((".retired", ".parquet"))]
            dead = {*self.found.of_dead_runs, *self.found.foreign}
            one_each = {
                paths.name_part(paths.unshelved(at)[0], "edition"): at for at in others if at not in dead
            }
            labels = filter(None, (label_at(self._root, at) for at in one_each.values()))
            blank: dict[str, Any] = {"source_id": ""} | totals([], TABLES)
            known = [*self._entries.values(), *(source_entry(label.source | blank) for label in labels)]
            self._contents = set(map(_as_read, known))
        is_new = _as_read(entry) not in self._contents
        self._contents.add(_as_read(entry))
        return is_new

    def _adopt(self, edition: Found, entry: SourceEntry, old: SourceEntry | None) -> SourceEntry:
        self.revived |= {path: at for path, at in edition.at.items() if path != at}
        self.report.recovered[entry.source_id] = entry.uri
        if not edition.is_whole and edition.label:
            self.report.lost.append(f"some rows of {entry.name}; {described(edition.files)} are left")
        if edition.label is None:
            self.report.lost.append(f"the path and header of source {entry.source_id}: {UNDESCRIBED}")
        if old and old.plain_digest == entry.plain_digest:
            entry = replace(entry, uri=old.uri, mount=old.mount, copies=old.copies, hides=old.hides)
        return entry

    def _note_lost(self, source: SourceEntry, files: list[FileEntry]) -> None:
        if files:
            days = sorted(
                {f"{file.instrument or file.table} from {date_of(file.first_day)}" for file in files}
            )
            self.report.lost.append(
                f"{described(files)} of {source.name}, missing or damaged: {some_of(days, 3)}. "
                "Ingesting it again brings them back."
            )

    def _settle_history(self) -> None:
        found, known = self.found, {file.path for file in self.change.retired} | self.revived.keys()
        for at in found.forgotten:
            path = paths.unshelved(at)[0]
            if path not in known and path not in found.sizes:
                self._retire(path, shelf_of(at), at)
        held = {paths.unshelved(path)[0] for path in found.sizes}
        if missing := [file for path, file in self._history.retired.items() if path not in held]:
            self.change.deleted += [file.path for file in missing]
            self.change.gone += [(file.since, file.until - 1) for file in missing if file.since < file.until]
            self.report.lost.append(
                f"{counted(len(missing), 'retired file')}, and the versions that had them"
            )

    def _settle_log(self) -> None:
        catalog, bad = self._catalog, self._catalog.audit.bad
        if catalog.lost_settings:
            self.report.mended.append(f"wrote {paths.SETTINGS} again")
        sound = [number for number, is_sound in catalog.audit.checkpoints.items() if is_sound]
        for number, why in bad.items():
            until = min((own for own in sound if own >= number), default=self._number)
            self.change.gone += [(number, until - 1)] * (number < until)
            self.report.mended.append(f"made up for {paths.commit(number)}, which is {why}")
        if bad:
            pinned = [own for own in sound if own >= min(bad)]
            self.change.state["pinned"] = sorted({*self._history.pinned, *pinned, self._number})
        if lacks := catalog.lacks:
            span = f"version {lacks[0]}" + f" to {self._number - 1}" * (lacks[0] < self._number - 1)
            self.report.lost.append(
                f"{span} of the history, unless tagged, and any moves or copies noted then"
            )
            self.change.gone.append((lacks[0], self._number - 1))
        if catalog.is_behind:
            self.change.state["behind"] = False
            self.report.mended.append("brought the catalog up to date")
        if self.change:
            self.change.counts["repaired"] = 1


def _as_read(entry: SourceEntry) -> tuple[object, ...]:
    return *identity.content(entry), entry.settings
