"""A real Dask cluster of separate processes, on loopback."""

import importlib
import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

from ingest import Lake, LakeError, TicklakeWarning
from ingest.formats import make_samples
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import (
    COMMAND,
    DAY,
    MONDAY,
    ROOT,
    commits,
    files_on_disk,
    flip,
    ingested,
    live_files,
    put,
    rows,
    run_of,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory, endpoint):
    """Its workers inherit the environment that leads to the mock S3 server."""
    from distributed import LocalCluster

    options = {
        "host": "127.0.0.1",
        "local_directory": tmp_path_factory.mktemp("dask"),
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local_cluster:
        yield local_cluster


@pytest.fixture
def cluster(shared_cluster):
    """The cluster, once the workers that an earlier test killed are back."""
    shared_cluster.wait_for_workers(2, timeout=60)
    return shared_cluster


def kill_a_worker_after(cluster, function_path):
    """Have the first worker that returns from a function die there. Returns a file that it leaves."""
    evidence = Path("killed").absolute()

    def set_trap():
        module_name, _, name = function_path.rpartition(".")
        module = importlib.import_module(module_name)
        function = getattr(module, name)

        def call_and_die(*arguments):
            result = function(*arguments)
            with suppress(FileExistsError):
                evidence.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            setattr(module, name, function)
            return result

        setattr(module, name, call_and_die)

    with cluster.get_client() as client:
        client.run(set_trap)
    return evidence


def fill_with_two_files_each(lake, symbols):
    """Give each symbol 3 bars on Monday and 3 on Wednesday, in two files of one partition."""
    for day in (0, 2):
        for symbol in symbols:
            put(f"in/{symbol}{day}.stchx", stchx(bars(3, MONDAY + day * DAY), symbol.encode()))
        assert lake.ingest("in").ok
    assert len(live_files(lake)) == 2 * len(symbols)
    return lake


@pytest.fixture
def s3_lake(bucket, proxy):
    """A lake whose storage options lead through the proxy."""
    return fill_with_two_files_each(Lake(f"{bucket}/lake", storage_options=proxy.options), "ABC")


def counts_and_hashes(lake):
    views = ("bars", "trades", "quotes", "depth", "orders")
    return [rows(lake, f"SELECT count(*), sum(hash(v)) FROM {view} AS v") for view in views]


def test_the_cluster_example_gives_the_rows_of_a_local_run_though_a_worker_is_killed(cluster):
    make_samples(Path("archive"))
    shutil.make_archive("archive/vendor", "zip", "archive/metastock")
    shutil.rmtree("archive/metastock")
    for number in range(40):
        put(f"archive/many/{number}.stchx", stchx(bars(20_000, step=1), b"S%d" % number, b"30s"))
    shutil.copytree(ROOT / "configs", "configs")
    with cluster.get_client() as client:
        workers = list(client.run(os.getpid).values())
    arguments = [
        "ingest",
        "--config",
        "configs/cluster.toml",
        "--scheduler",
        cluster.scheduler_address,
        "--json",
    ]
    job = subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, text=True)
    while job.poll() is None and len(list(Path("lake/stchx_bars").glob("timeframe=30s/*/*"))) < 3:
        time.sleep(0.005)
    assert job.poll() is None
    for worker in workers:  # both, so that one is sure to be in the middle of a source
        os.kill(worker, signal.SIGKILL)
    report = json.loads(job.communicate()[0])
    assert job.returncode == 0
    assert report["ingested"] == 49
    assert counts_and_hashes(Lake("lake")) == counts_and_hashes(ingested("archive", lake="local"))
    assert files_on_disk() == live_files(Lake("lake"))
    assert len(set(map(run_of, commits()))) == 1


def test_daily_files_from_a_cluster_are_merged_and_grown_ones_reuse_their_files(cluster):
    lake = Lake("lake")
    for night in range(1, 7):
        put(f"in/day{night}.stchx", stchx(bars(1, MONDAY + night * DAY), b"DAILY", b"1d"))
        put("in/grows.stchx", stchx(bars(40_000 + night), b"GROWS"))
        assert lake.ingest("in", scheduler=cluster.scheduler_address).ok
        if night == 1:
            (first_file,) = (path for path in files_on_disk() if "GROWS" in path)
    assert rows(lake, "SELECT instrument, count(*) FROM bars GROUP BY 1 ORDER BY 1") == [
        ("DAILY", 6),
        ("GROWS", 40_006),
    ]
    assert first_file in files_on_disk() == live_files(lake)
    assert len(files_on_disk()) <= 6


def test_a_frame_of_an_s3_lake_keeps_its_version_and_options_though_a_worker_is_killed(
    cluster, s3_lake, proxy
):
    frame = s3_lake.to_dask(
        "SELECT instrument, sum(open) AS total FROM bars GROUP BY 1", split_by="instrument"
    )
    s3_lake.compact()
    s3_lake.remove("in/A0.stchx")
    evidence = kill_a_worker_after(cluster, "ingest.jobs.cluster.frames.answer")
    proxy.asked.clear()
    with cluster.get_client():
        assert frame.compute().values.tolist() == [["A", 66], ["B", 66], ["C", 66]]
        assert evidence.exists()
        assert any(".retired" in request.path for request in proxy.asked)
        s3_lake.vacuum(keep_days=0)
        with pytest.raises(LakeError, match="has expired"):
            (frame["total"] + 1).compute()


def test_a_check_of_an_s3_lake_finds_the_same_though_a_worker_is_killed(
    cluster, s3_lake, bucket, monkeypatch
):
    monkeypatch.setattr("ingest.jobs.check.job.ROWS_AT_ONCE", 2)
    (bucket / "lake" / live_files(s3_lake)[0]).overwrite(b"damaged")
    evidence = kill_a_worker_after(cluster, "ingest.jobs.check.quality.check_rows")
    report = s3_lake.check(scheduler=cluster.scheduler_address)
    assert evidence.exists()
    assert [finding.kind for finding in report.integrity] == ["damaged file"]
    assert [(finding.kind, finding.instrument) for finding in report.quality] == [
        ("missing weekdays", "B"),
        ("missing weekdays", "C"),
    ]
    assert report == s3_lake.check()


def test_a_compaction_on_s3_leaves_nothing_of_a_worker_that_is_killed(cluster, s3_lake):
    before = counts_and_hashes(s3_lake)
    evidence = kill_a_worker_after(cluster, "ingest.lake.maintenance.compaction.merge_segments")
    report = s3_lake.compact(scheduler=cluster.scheduler_address)
    assert evidence.exists()
    assert (report.partitions, report.files_before, report.files_after) == (3, 6, 3)
    assert counts_and_hashes(s3_lake) == before
    assert s3_lake.check().integrity == []


def test_a_cluster_leaves_a_partition_with_a_damaged_file_unmerged(cluster, lake):
    fill_with_two_files_each(lake, "AB")
    flip(Path("lake", files_on_disk()[0]), 50)
    with pytest.warns(TicklakeWarning, match="were not merged: .* is damaged"):
        report = lake.compact(scheduler=cluster.scheduler_address)
    assert report.files_after == 3
    assert files_on_disk() == live_files(lake)


@pytest.mark.parametrize(
    "command", [["ingest", "new.stchx"], ["check"], ["compact"]], ids=lambda words: words[0]
)
def test_a_scheduler_that_is_not_there_is_one_line(ticklake, lake, monkeypatch, command):
    monkeypatch.setattr("ingest.jobs.cluster.client.CONNECT_SECONDS", 0.2)
    fill_with_two_files_each(lake, "A")
    put("new.stchx", stchx(bars(1)))
    put("job.toml", 'lake = "lake"\nscheduler = "tcp://127.0.0.1:1"')
    for naming in (["--scheduler", "tcp://127.0.0.1:1"], ["--config", "job.toml"]):
        result = ticklake(*command, *naming, status=1)
        assert result.err == "error: no Dask scheduler answers at tcp://127.0.0.1:1\n"
