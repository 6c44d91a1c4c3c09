"""An export, against the ingest of the same rows."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import inputs
from benchmarks.bench import Bench, Case
from benchmarks.figures import Figure
from benchmarks.measure import delete, ingest_into, median_seconds, ticklake_command
from ingest import Lake


def export_sources(bench: Bench) -> Iterator[Figure]:
    """Export one large source of each format, as a whole process."""
    for format_name in ("stchx", "ute", "qrsdp", "qsh"):
        (path,) = inputs.large_files(bench, format_name, 1).iterdir()
        yield _export_against_ingest(bench, f"Export a .{format_name} source", path, "--source", path)


def export_metastock(bench: Bench) -> Iterator[Figure]:
    """Export a real MetaStock folder, as a whole process."""
    archive = bench.real_file(inputs.REAL_STOCKS)
    yield _export_against_ingest(bench, "Export a MetaStock folder", archive, "--format", "metastock")


def export_selection(bench: Bench) -> Iterator[Figure]:
    """Export five days of orders as .qrsdp, by way of the market view."""
    day_count = bench.scaled(5, least=2)
    days = inputs.simulator_days(bench, day_count)
    ingest_into(bench.work / "lake", days)
    lake = Lake(bench.work / "lake")
    out = bench.work / "out"
    seconds, ingest_seconds = median_seconds(
        bench.rounds,
        lambda: lake.export(out, format="qrsdp", instrument="SIM"),
        partial(ingest_into, out, days),
        before_each=partial(delete, out),
    )
    yield Figure(f"Export a selection of {day_count} days as .qrsdp", seconds, "its ingest", ingest_seconds)


def _export_against_ingest(bench: Bench, work: str, source: Path, *export_flags: object) -> Figure:
    lake = bench.work / "lake"
    out = bench.work / "out"
    delete(lake)
    ingest_into(lake, source)
    seconds, ingest_seconds = median_seconds(
        bench.rounds,
        ticklake_command("export", out, "--lake", lake, *export_flags),
        ticklake_command("ingest", source, "--lake", out),
        before_each=partial(delete, out),
    )
    return Figure(work, seconds, "its ingest", ingest_seconds)


CASES: list[Case] = [export_sources, export_metastock, export_selection]
