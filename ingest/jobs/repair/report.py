"""What a repair did."""

from dataclasses import dataclass, field

from ingest.common.short_repr import ShortRepr


@dataclass(frozen=True, repr=False)
class RepairReport(ShortRepr):
    """What `repair` did or, after a dry run, would do. All three lists are empty for a healthy lake."""

    recovered: dict[str, str] = field(default_factory=dict)
    """The URI of each source that the catalog lacked, by id."""
    mended: list[str] = field(default_factory=list)
    """A line for everything else that was put right."""
    lost: list[str] = field(default_factory=list)
    """A line for everything that could not be had back."""
    warnings: list[str] = field(default_factory=list)
    dry_run: bool = False
