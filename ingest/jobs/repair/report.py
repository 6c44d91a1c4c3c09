"""What a repair did."""

from dataclasses import dataclass, field

from ingest.common.short_repr import ShortRepr


@dataclass(frozen=True, repr=False)
class RepairReport(ShortRepr):
    """What `repair` did or, after a dry run, would do. For a healthy lake it is all empty."""

    recovered: dict[str, str] = field(default_factory=dict)
    """The URI of each source that the catalog lacked, by id."""
    mended: list[str] = field(default_factory=list)
    """A line for everything else that was put right."""
    lost: list[str] = field(default_factory=list)
    """A line for everything that could not be had back."""
    warnings: list[str] = field(default_factory=list)
    """Above all, what had to be assumed where only the data files were left."""
    dry_run: bool = False


def add_to_report(report: RepairReport, addition: RepairReport) -> None:
    report.recovered.update(addition.recovered)
    report.mended.extend(addition.mended)
    report.lost.extend(addition.lost)
    report.warnings.extend(addition.warnings)
