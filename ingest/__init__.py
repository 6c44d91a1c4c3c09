"""ticklake: binary market data into Parquet and SQL, and back out.

The names in `__all__` are the library. Every submodule is private, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ingest.common.errors import (
    ExportError,
    FormatError,
    LakeError,
    LossError,
    QueryError,
    StorageError,
    TicklakeError,
    TicklakeWarning,
    UsageError,
)

if TYPE_CHECKING:
    from ingest.api.convert import convert
    from ingest.api.lake import Lake
    from ingest.api.native import FileInfo, NativeFile, open_file, write_file
    from ingest.common.read_options import ReadOptions
    from ingest.jobs.check.report import CheckReport, Finding
    from ingest.jobs.cleanup import CleanReport
    from ingest.jobs.compact import CompactReport
    from ingest.jobs.export.request import ExportReport, WriteOptions
    from ingest.jobs.ingest.report import IngestReport, SourceReport
    from ingest.jobs.repair.report import RepairReport
    from ingest.jobs.restore import RestoreReport
    from ingest.query.results.result import Result
    from ingest.sources.discovery import Input

__version__ = "0.3.0"
__all__ = [
    "CheckReport",
    "CleanReport",
    "CompactReport",
    "ExportError",
    "ExportReport",
    "FileInfo",
    "Finding",
    "FormatError",
    "IngestReport",
    "Input",
    "Lake",
    "LakeError",
    "LossError",
    "NativeFile",
    "QueryError",
    "ReadOptions",
    "RepairReport",
    "RestoreReport",
    "Result",
    "SourceReport",
    "StorageError",
    "TicklakeError",
    "TicklakeWarning",
    "UsageError",
    "WriteOptions",
    "convert",
    "open_file",
    "write_file",
]

# Imported on first use, so that `ticklake --help` loads neither Arrow nor DuckDB.
_MODULES = {
    "common.read_options": ("ReadOptions",),
    "api.lake": ("Lake",),
    "jobs.check.report": ("CheckReport", "Finding"),
    "jobs.cleanup": ("CleanReport",),
    "jobs.compact": ("CompactReport",),
    "api.convert": ("convert",),
    "sources.discovery": ("Input",),
    "jobs.export.request": ("ExportReport", "WriteOptions"),
    "jobs.restore": ("RestoreReport",),
    "jobs.ingest.report": ("IngestReport", "SourceReport"),
    "api.native": ("FileInfo", "NativeFile", "open_file", "write_file"),
    "jobs.repair.report": ("RepairReport",),
    "query.results.result": ("Result",),
}

if not TYPE_CHECKING:  # A type checker would accept any name.

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
