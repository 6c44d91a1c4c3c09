"""The repair job. It deletes no data file: what it cannot use goes to the history folder."""

from contextlib import suppress

from ingest.common.progress import Progress
from ingest.common.wording import counted
from ingest.formats import TABLES
from ingest.jobs.repair.reconciling import Reconciliation
from ingest.jobs.repair.report import RepairReport, add_to_report
from ingest.jobs.upgrade import first_format_sources, upgrade_sources
from ingest.lake import paths
from ingest.lake.catalog import legacy
from ingest.lake.catalog.audit import LogFault, audit_log
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.log import LogFile
from ingest.lake.catalog.settings import LakeSettings
from ingest.lake.files.verification import Fault
from ingest.lake.handle import LakeHandle
from ingest.lake.transaction import Transaction


def repair(lake: LakeHandle, dry_run: bool, progress: Progress | None) -> RepairReport:
    lake.require_writable()
    root = lake.root
    report = RepairReport(dry_run=dry_run)
    if not {*TABLES, paths.HISTORY} & set(root.names()) and not (root / paths.CATALOG).names():
        lake.open_catalog()  # This refuses a folder that is no lake.
        return report

    catalog = Catalog(root, tolerates_damage=True)
    faults = audit_log(catalog)
    _mend_from_the_other_copy(catalog, [fault for fault in faults if fault.sound_copy], report)
    _report_lost_log_files(catalog, [fault for fault in faults if not fault.sound_copy], report)
    if dry_run:
        add_to_report(report, Reconciliation(catalog, None, {}, progress).report)
        upgraded = len(first_format_sources(catalog.snapshot))
    else:
        catalog.refresh()
        with Transaction(catalog, TABLES, "repair", sweeps=False) as transaction:
            _reconcile(
                transaction, report, progress, restarts_log=any(not fault.sound_copy for fault in faults)
            )
            transaction.sweep()
            upgraded = upgrade_sources(transaction, first_format_sources(catalog.snapshot))
        report.warnings.extend(transaction.warnings)
    if upgraded:
        report.mended.append(
            f"wrote {counted(upgraded, 'source')} of an older format version again; the old files are retired"
        )
    return report


def _mend_from_the_other_copy(catalog: Catalog, faults: list[LogFault], report: RepairReport) -> None:
    """Write each missing or damaged file of the catalog again from its twin. Nothing is guessed here."""
    root = catalog.root
    if any(fault.path.startswith(paths.LOG) for fault in faults):
        without_the_copy = Catalog(root, tolerates_damage=True, log_folders=(paths.LOG,))
        known = without_the_copy.snapshot.sources_by_id()
        for source_id, source in catalog.snapshot.sources_by_id().items():
            if source_id not in known or known[source_id].ingested_ns != source.ingested_ns:
                report.recovered[source_id] = source.uri
    for fault in faults:
        report.mended.append(f"wrote {fault.path}, which was {fault.fault}, again from {fault.sound_copy}")
        if not report.dry_run and fault.sound_copy:
            with suppress(FileNotFoundError):  # Another writer has just found it to be of no more use.
                (root / fault.path).overwrite((root / fault.sound_copy).read())


def _report_lost_log_files(catalog: Catalog, faults: list[LogFault], report: RepairReport) -> None:
    report.mended.extend(f"made up for {fault.path}, which is {fault.fault}" for fault in faults)
    if catalog.lost_commits:
        first = catalog.state.number + 1
        last = catalog.lost_commits[-1]
        versions = f"version {first}" if first == last else f"versions {first} to {last}"
        report.lost.append(f"{versions} of the history, and any tags, moves or settings that were made then")
    if catalog.settings is None and any(fault.path == paths.SETTINGS for fault in faults):
        report.warnings.append(
            "the lake's settings were lost: any --bar-period that it was made with is forgotten"
        )


def _reconcile(
    transaction: Transaction, report: RepairReport, progress: Progress | None, restarts_log: bool
) -> None:
    catalog = transaction.catalog
    root = catalog.root
    checked_files: dict[str, Fault | None] = {}
    attempts: list[Reconciliation] = []

    def decide() -> Change:
        attempts.append(Reconciliation(catalog, transaction, checked_files, progress))
        return attempts[-1].change

    # The commits that cannot be applied stay, under names that nothing reads.
    for number in catalog.lost_commits:
        file = LogFile(number, "commit")
        for folder in catalog.listing.folders_with(file):
            (root / f"{file.path(folder)}.damaged").overwrite((root / file.path(folder)).read())
    transaction.commit(decide)
    attempts[-1].move_files()
    add_to_report(report, attempts[-1].report)
    # Until the lake has settings, every other command stops. So they come only once the rows are back.
    if catalog.settings is None:
        catalog.write_settings(LakeSettings.new(legacy.bar_period(root), is_upgraded=True))
    if restarts_log:
        transaction.restart_log()
