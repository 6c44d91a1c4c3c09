"""Have a cluster's workers write merged files, which the caller then commits."""

from collections.abc import Iterable, Iterator
from functools import partial

from ingest.common.errors import LakeError
from ingest.formats import TABLES
from ingest.jobs.cluster.client import Cluster
from ingest.lake.errors import DataFileError
from ingest.lake.files.source_writer import Destination
from ingest.lake.files.verification import map_files
from ingest.lake.maintenance.compaction import Merge, MergeOutcome, merge_all

BUNDLE_MERGES = 16
BUNDLE_ROWS = 1_000_000


def merge_on_cluster(
    cluster: Cluster, destination: Destination, merges: list[Merge]
) -> Iterator[MergeOutcome]:
    """Yield the outcome of each merge, in order."""
    root = destination.root

    def require_visible(outcome: MergeOutcome) -> None:
        if isinstance(outcome, DataFileError):
            return
        file = outcome[0].stored_in
        if ((root / file.path).info() or {}).get("size") != file.bytes:
            raise LakeError(
                f"a worker wrote {file.path}, which is not in {root} here, so it is not committed. "
                "Every worker must reach the same lake by that path"
            )

    for outcomes in cluster.map(partial(_merge_bundle, destination), _bundles(merges), root):
        map_files(root, require_visible, outcomes)
        yield from outcomes


def _merge_bundle(destination: Destination, merges: list[Merge]) -> list[MergeOutcome]:
    """Run on a worker. If it runs twice, as after a kill, it writes files with other names."""
    return [
        # The subclasses take other arguments than their message, so they would not survive pickling.
        DataFileError(str(outcome)) if isinstance(outcome, DataFileError) else outcome
        for outcome in merge_all(TABLES, 1, destination, merges)
    ]


def _bundles(merges: Iterable[Merge]) -> Iterator[list[Merge]]:
    """Let small merges travel together."""
    bundle: list[Merge] = []
    rows = 0
    for merge in merges:
        bundle.append(merge)
        rows += sum(segment.rows for segment in merge.segments)
        if len(bundle) == BUNDLE_MERGES or rows >= BUNDLE_ROWS:
            yield bundle
            bundle = []
            rows = 0
    if bundle:
        yield bundle
