"""What a check found."""

import datetime as dt
from dataclasses import asdict, dataclass
from typing import Any

from ingest.common.short_repr import ShortRepr


@dataclass(frozen=True)
class Finding:
    """One thing that `check` found."""

    kind: str
    instrument: str | None = None
    date: dt.date | None = None
    count: int = 1
    detail: str = ""


@dataclass(frozen=True, repr=False)
class CheckReport(ShortRepr):
    """The findings of a check. Only damage to the lake fails it, unless it was strict."""

    _totals = ("ok",)

    files: int
    integrity: list[Finding]
    quality: list[Finding]
    strict: bool = False

    @property
    def ok(self) -> bool:
        return not self.integrity and not (self.strict and self.quality)

    def to_dict(self) -> dict[str, Any]:
        return {
            "ok": self.ok,
            "files": self.files,
            "integrity": list(map(_as_json, self.integrity)),
            "quality": list(map(_as_json, self.quality)),
        }


def _as_json(finding: Finding) -> dict[str, Any]:
    return asdict(finding) | {"date": None if finding.date is None else str(finding.date)}
