"""The repair job.

It deletes nothing: what it cannot use is retired, or kept in the history folder for good.
"""

from dataclasses import replace

from ingest.common.errors import LakeError
from ingest.common.wording import counted
from ingest.formats import TABLES
from ingest.jobs.repair import rewriting
from ingest.jobs.repair.plan import Plan
from ingest.jobs.repair.report import RepairReport
from ingest.lake import paths
from ingest.lake.log import Change
from ingest.lake.salvage import SalvagedCatalog
from ingest.lake.site import Site
from ingest.lake.transaction import Transaction


def repair(site: Site, dry_run: bool) -> RepairReport:
    root = site.to_change().root
    if not {*TABLES, paths.HISTORY} & set(root.names()) and not (root / paths.CATALOG).names():
        site.latest()  # which refuses a folder that is no lake
        return RepairReport(dry_run=dry_run)
    catalog = SalvagedCatalog(root)
    if dry_run:
        plan = Plan(catalog, None)
        catalog.snapshot.apply(plan.change)
        return replace(_with_rewritten(plan.report, len(rewriting.outdated(catalog))), dry_run=True)
    with Transaction(catalog, TABLES, "repair", sweeps=False) as transaction:
        plan = _mend(catalog, transaction)
        transaction.sweep()
        report = _with_rewritten(plan.report, rewriting.rewrite(catalog, transaction))
    return replace(report, warnings=transaction.warnings)


def _mend(catalog: SalvagedCatalog, transaction: Transaction) -> Plan:
    root, plans = catalog.root, list[Plan]()

    def decide() -> Change:
        number = catalog.next
        plans[:] = [plan := Plan(catalog, transaction.run)]
        if catalog.next != number:
            return decide()  # another writer has committed meanwhile
        for path, at in plan.revived.items():
            (root / at).move_to(root / path)
        for path, at in plan.copied.items():
            (root / at).copy_to(root / path)
        if plan.change:  # their writers must not go on to commit what has been decided here
            plan.change.expired = sorted(plan.found.dead_markers.keys() - catalog.history.dead)
        return plan.change

    try:
        transaction.commit(decide)
    except FileNotFoundError as error:
        raise LakeError(f"{root} changed while it was being repaired; run `ticklake repair` again") from error
    damaged = [number for number, is_sound in catalog.audit.checkpoints.items() if not is_sound]
    for number in damaged:
        place = root / paths.checkpoint(number)
        place.move_to(place.parent / f"{place.name}.damaged")
        plans[0].report.mended.append(f"put {paths.checkpoint(number)} aside, which is damaged")
    if catalog.audit.bad or damaged or catalog.is_damaged or catalog.lacks:
        catalog.checkpoint()
    return plans[0]


def _with_rewritten(report: RepairReport, count: int) -> RepairReport:
    line = f"wrote {counted(count, 'source')} of an older format version again; the old files are retired"
    return replace(report, mended=[*report.mended, *[line] * bool(count)])
