"""A real Dask cluster of separate processes, on loopback."""

import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from ingest import Lake
from ingest.formats import make_samples
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import COMMAND, DAY, ROOT, files_on_disk, ingested, live_files, put, rows


@pytest.fixture
def cluster(tmp_path):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path / "dask", **options) as own:
        yield own


def everything(lake):
    views = ("bars", "trades", "quotes", "depth", "orders")
    return [rows(lake, f"SELECT count(*), sum(hash(v)) FROM {view} AS v") for view in views]


def test_the_cluster_example_gives_the_rows_of_a_local_run_though_a_worker_is_killed(cluster):
    make_samples(Path("archive"))
    shutil.make_archive("archive/vendor", "zip", "archive/metastock")
    shutil.rmtree("archive/metastock")
    for number in range(40):
        put(f"archive/many/{number}.stchx", stchx(bars(30, step=DAY), b"S%d" % number, b"30s"))
    shutil.copytree(ROOT / "configs", "configs")
    with Client(cluster) as client:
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
    while job.poll() is None and len(list(Path("lake/stchx_bars").glob("timeframe=30s/*/*"))) < 45:
        time.sleep(0.005)
    assert job.poll() is None
    for worker in workers:  # both, so that one is sure to be in the middle of a source
        os.kill(worker, signal.SIGKILL)
    report = json.loads(job.communicate()[0])
    assert (job.returncode, report["ingested"]) == (0, 49)
    assert everything(Lake("lake")) == everything(ingested("archive", lake="local"))
    assert files_on_disk() == live_files(Lake("lake"))
    runs = {
        json.loads(path.read_text().splitlines()[0])["run"]
        for path in Path("lake/_catalog/log").glob("*.commit")
    }
    assert len(runs) == 1


def test_a_scheduler_that_is_not_there_is_one_line(ticklake, monkeypatch):
    monkeypatch.setattr("ingest.jobs.ingest.workers.CONNECT_SECONDS", 0.2)
    ran = ticklake("ingest", put("a.stchx", stchx(bars(1))), "--scheduler", "tcp://127.0.0.1:1", status=1)
    assert ran.err == "error: no Dask scheduler answers at tcp://127.0.0.1:1\n"
