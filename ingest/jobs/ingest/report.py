"""What an ingest did."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from ingest.common.short_repr import ShortRepr

Outcome = Literal["ingested", "replaced", "unchanged", "moved", "copy", "failed"]


@dataclass(frozen=True, slots=True)
class SourceReport:
    """What became of one source, or of one input that could not be read as sources."""

    name: str
    outcome: Outcome
    source_id: str | None = None
    format: str | None = None
    partial: bool = False
    rows: int = 0
    bytes: int = 0
    """Written to the lake."""
    error: str | None = None
    refused: bool = False
    """Whether it failed though it could be read, since it would lose rows or overlaps another."""
    missing_option: str | None = None
    """The read option that it needs, if that is why it failed."""


@dataclass(repr=False)
class IngestReport(ShortRepr):
    """What an ingest did or, after a dry run, would do."""

    _totals = ("ok", "ingested", "unchanged", "failed", "rows")

    sources: list[SourceReport] = field(default_factory=list)
    warnings: list[tuple[str, str]] = field(default_factory=list)
    """Pairs of a file's name and what is odd about it."""
    unrelated: int = 0
    """Files that were passed over."""
    dry_run: bool = False
    strict: bool = False
    notes: list[tuple[str, str]] = field(default_factory=list)
    """Like `warnings`, for what is only worth knowing, such as the columns of a table that were left out."""

    def _count(self, *outcomes: Outcome) -> int:
        return sum(source.outcome in outcomes for source in self.sources)

    @property
    def ingested(self) -> int:
        """New and replaced sources, partial ones included."""
        return self._count("ingested", "replaced")

    @property
    def replaced(self) -> int:
        """Those of `ingested` that took the place of earlier rows."""
        return self._count("replaced")

    @property
    def unchanged(self) -> int:
        """Sources that the lake already had, moved ones and copies included."""
        return self._count("unchanged", "moved", "copy")

    @property
    def partial(self) -> int:
        return sum(source.partial for source in self.sources)

    @property
    def failed(self) -> int:
        return self._count("failed")

    @property
    def rows(self) -> int:
        return sum(source.rows for source in self.sources)

    @property
    def bytes(self) -> int:
        return sum(source.bytes for source in self.sources)

    @property
    def ok(self) -> bool:
        return not self.failed and not (self.strict and self.warnings)

    def to_dict(self) -> dict[str, Any]:
        totals = (
            "ok",
            "dry_run",
            "ingested",
            "replaced",
            "unchanged",
            "partial",
            "failed",
            "unrelated",
            "rows",
            "bytes",
        )
        return {name: getattr(self, name) for name in totals} | {
            "sources": [asdict(source) for source in self.sources],
            "warnings": [{"name": name, "warning": text} for name, text in self.warnings],
            "notes": [{"name": name, "note": text} for name, text in self.notes],
        }
