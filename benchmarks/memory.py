"""The peak memory of a whole process on a large input, against a small one. Each is from a single run."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks import inputs, qsh_days
from benchmarks.bench import Bench, Case
from benchmarks.figures import Figure, in_words
from benchmarks.measure import TICKLAKE_SCRIPT, delete, ingest_into, peak_megabytes, ticklake_command

READ_ORDERS_SCRIPT = """
import sys, ingest
for batch in ingest.Lake(sys.argv[1]).read("orders"):
    pass
"""
READ_BOOKS_SCRIPT = """
import sys, ingest
books = ingest.Lake(sys.argv[1]).sql("FROM books('GAZP', '1s')")
assert sum(len(batch) for batch in books.to_reader()) > 0
"""


def streaming_memory(bench: Bench) -> Iterator[Figure]:
    """Ingest, export and read one session of 50 million rows, against one of 5 million."""
    large_rows = bench.scaled(50_000_000)
    small_rows = bench.scaled(5_000_000)
    large_peaks = _peaks_by_work(bench, inputs.qrsdp_session(bench, large_rows))
    small_peaks = _peaks_by_work(bench, inputs.qrsdp_session(bench, small_rows))
    for work, peak in large_peaks.items():
        yield Figure(
            f"Peak memory of {work}, {in_words(large_rows)} rows",
            peak,
            f"for {in_words(small_rows)}",
            small_peaks[work],
            unit="MB",
        )


def _peaks_by_work(bench: Bench, session: Path) -> dict[str, float]:
    lake = bench.work / "lake"
    delete(lake)
    export = ["export", bench.work / "out.qrsdp", "--force", "--lake", lake]
    return {
        "ingest": peak_megabytes(TICKLAKE_SCRIPT, "ingest", session, "--lake", lake),
        "`export --source`": peak_megabytes(TICKLAKE_SCRIPT, *export, "--source", session),
        "a converting export": peak_megabytes(TICKLAKE_SCRIPT, *export),
        "`Lake.read`": peak_megabytes(READ_ORDERS_SCRIPT, lake),
    }


def merging_memory(bench: Bench) -> Iterator[Figure]:
    """Export four order logs of one day as one .qsh, against one of them."""
    lake = bench.work / "lake"
    ingest_into(lake, inputs.large_files(bench, "qsh", 4))
    export_all = ["export", bench.work / "out.qsh", "--force", "--lake", lake, "--view", "orders"]
    export_one = [*export_all, "--instrument", "S000-12.18"]
    compile_the_encoder = ticklake_command(*export_one)
    compile_the_encoder()
    yield Figure(
        "Peak memory of merging 4 order logs into one .qsh, 20 million rows",
        peak_megabytes(TICKLAKE_SCRIPT, *export_all),
        "for 5 million",
        peak_megabytes(TICKLAKE_SCRIPT, *export_one),
        unit="MB",
    )


def books_memory(bench: Bench) -> Iterator[Figure]:
    """Read a book for each second of 20 days of a real stock, against 2 days."""
    day_count = bench.scaled(20, least=3)
    work = f"Peak memory of `books()`, {day_count} days"
    yield Figure(work, _peak_of_books(bench, day_count), "for 2 days", _peak_of_books(bench, 2), unit="MB")


def _peak_of_books(bench: Bench, day_count: int) -> float:
    lake = bench.work / f"lake-{day_count}"
    ingest_into(lake, bench.made_once(_write_depth_days, day_count))
    return peak_megabytes(READ_BOOKS_SCRIPT, lake)


def _write_depth_days(bench: Bench, folder: Path, day_count: int) -> None:
    real_day = bench.real_file("corpus/qsh/GAZP.2017-04-24.Quotes.qsh")
    qsh_days.write_on_following_days(real_day, folder, day_count)


CASES: list[Case] = [streaming_memory, merging_memory, books_memory]
