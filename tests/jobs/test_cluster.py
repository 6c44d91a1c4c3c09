"""A real Dask cluster of separate processes, on loopback."""

import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from ingest import Lake
from ingest.formats import make_samples
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import (
    COMMAND,
    DAY,
    MONDAY,
    ROOT,
    commits,
    files_on_disk,
    ingested,
    live_files,
    put,
    rows,
    run_of,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(tmp_path):
    from distributed import LocalCluster

    options = {
        "host": "127.0.0.1",
        "local_directory": tmp_path / "dask",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local_cluster:
        yield local_cluster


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


def test_a_scheduler_that_is_not_there_is_one_line(ticklake, monkeypatch):
    monkeypatch.setattr("ingest.jobs.ingest.workers.CONNECT_SECONDS", 0.2)
    result = ticklake("ingest", put("a.stchx", stchx(bars(1))), "--scheduler", "tcp://127.0.0.1:1", status=1)
    assert result.err == "error: no Dask scheduler answers at tcp://127.0.0.1:1\n"
