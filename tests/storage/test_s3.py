"""Object storage, against moto's server on loopback."""

import io
import itertools
import random
import shutil
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import fsspec
import pyarrow.parquet as pq
import pytest

from ingest import ExportError, Lake, StorageError, TicklakeError
from ingest.formats import make_samples
from ingest.storage.location import Location
from tests.support.builders import metastock as ms
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import MONDAY, ROOT, first_warning, ingested, put, quietly, rows, value
from tests.support.scenarios import SCENARIOS, new_lake
from tests.support.servers import KEY, SECRET, make_bucket

pytestmark = pytest.mark.slow


def test_the_s3_example_gives_the_rows_of_a_local_run(endpoint, ticklake):
    bucket = make_bucket("market-data")
    make_samples(Path("archive"))
    shutil.make_archive("archive/vendor", "zip", "archive/metastock")
    shutil.rmtree("archive/metastock")
    for path in filter(Path.is_file, Path("archive").rglob("*")):
        (bucket / path.as_posix()).write(path.read_bytes())
    config = ["--config", ROOT / "configs/s3.toml"]
    assert ticklake("ingest", *config).err == ""
    assert ticklake("ingest", *config).out.startswith("0 ingested, 9 unchanged")
    local = ingested("archive")
    for view in ("bars", "trades", "orders", "book('DEMO', '2024-03-05')"):
        columns = "COLUMNS(lambda c: c <> 'source_id')"
        query = f"SELECT count(*), sum(hash(v)) FROM (SELECT {columns} FROM {view}) AS v"
        assert rows(Lake(f"{bucket}/lake"), query) == rows(local, query)
    assert "httpfs" not in value(
        Lake(f"{bucket}/lake"), "SELECT list(extension_name) FROM duckdb_extensions() WHERE loaded"
    )
    ticklake("check", *config)


def test_more_than_a_thousand_objects_under_a_prefix_are_all_seen(bucket):
    """Both as sources and in the lake: a listing gives a thousand at a time."""
    empty = {f"in/{n:04}.stchx": stchx([], b"S%d" % n) for n in range(1005)}
    stray = f"lake/stchx_bars/timeframe=1m/period=2024-03/instrument=ABC/{'0' * 16}-{'0' * 12}-000000"
    objects = empty | {"in/z.stchx": stchx(bars(3))} | {f"{stray}-{n}.parquet": b"x" for n in range(1005)}
    lake = Lake(f"{bucket}/lake")
    lake.ingest([])
    bucket.fs.pipe({(bucket / name).path: data for name, data in objects.items()})
    assert lake.ingest(f"{bucket}/in", jobs=8).ingested == 1006
    assert lake.ingest(f"{bucket}/in").unchanged == 1006
    assert sum(finding.kind == "unlisted file" for finding in lake.check().integrity) == 1005
    assert value(lake, "SELECT count(*) FROM bars") == 3


def test_a_source_on_s3_is_replaced_exported_and_removed(bucket):
    lake = Lake(f"{bucket}/my [1] lake")
    source = bucket / "in [a]/Сбер.stchx"
    for count in (2, 5):
        data = stchx(bars(count), b"a/b c")
        source.write(data)
        assert lake.ingest(f"{bucket}/in [a]/*.stchx").ingested == 1
    assert rows(lake, "SELECT instrument, count(*) FROM bars GROUP BY 1") == [("a/b c", 5)]
    assert lake.check().ok
    lake.export(f"{bucket}/out/copy.stchx", source=str(source))
    assert (bucket / "out/copy.stchx").read() == data
    with pytest.raises(ExportError, match="--force"):
        lake.export(f"{bucket}/out/copy.stchx")
    lake.export(f"{bucket}/out/ms", format="metastock")
    assert value(ingested(f"{bucket}/out/ms"), "SELECT count(*) FROM bars") == 5
    lake.remove(str(source))
    assert not [name for name in bucket.sizes() if name.endswith(".parquet")]


@pytest.mark.parametrize("uploads_that_work", range(4))
def test_a_folder_whose_upload_fails_is_put_back_as_it_was(bucket, monkeypatch, uploads_that_work):
    lake = ingested(put("a.stchx", stchx(bars(2))))
    uploads = []
    put_file = bucket.fs.put_file
    for name in ("MASTER", "F9.DAT"):
        (bucket / f"ms/{name}").write(b"old")

    def upload(local, remote, **keywords):
        uploads.append(remote)
        if len(uploads) > uploads_that_work:
            raise ConnectionError("reset")
        put_file(local, remote, **keywords)

    monkeypatch.setattr(bucket.fs, "put_file", upload)
    with pytest.raises(StorageError):
        lake.export(f"{bucket}/ms", format="metastock", force=True)
    assert uploads[0].endswith("F1.DAT")
    assert bucket.sizes() == {"ms/F9.DAT": 3, "ms/MASTER": 3}


class VanishingServer:
    """Stands for s3fs's `_call_s3`. From the nth request that would change the bucket, every request fails.

    That request itself is never made or, with `loses_reply`, is made and its reply lost.
    """

    def __init__(self, real_call, nth, loses_reply):
        self.has_gone = False
        self._real_call = real_call
        self._changes_left = nth
        self._loses_reply = loses_reply

    async def call(self, method, *arguments, **keywords):
        if not self.has_gone and method in ("put_object", "copy_object", "delete_object"):
            self._changes_left -= 1
            self.has_gone = self._changes_left == 0
            if self.has_gone and self._loses_reply:
                await self._real_call(method, *arguments, **keywords)
        if self.has_gone:
            raise ConnectionError("the server has gone")
        return await self._real_call(method, *arguments, **keywords)


@pytest.mark.parametrize("scenario", [scenario for scenario in SCENARIOS if scenario is not new_lake])
def test_whenever_the_server_goes_each_source_is_old_or_new_and_a_rerun_finishes(bucket, scenario):
    lake = bucket / "lake"
    story = scenario(str(lake))
    objects_at_start = bucket.fs.cat(bucket.fs.find(lake.path))
    attempts = ((nth, loses_reply) for nth in itertools.count(1) for loses_reply in (False, True))
    for nth, loses_reply in attempts:
        server = VanishingServer(bucket.fs._call_s3, nth, loses_reply)
        with pytest.MonkeyPatch.context() as patch, suppress(TicklakeError):
            patch.setattr(bucket.fs, "_call_s3", server.call)
            quietly(story.action)
        left_by_attempt = story.survives(lake)
        if not server.has_gone:
            break
        bucket.fs.rm(bucket.fs.find(lake.path))
        bucket.fs.pipe(objects_at_start)
    assert left_by_attempt == story.after
    assert nth > 4


def test_a_commit_is_a_conditional_put_and_its_loser_tries_again(bucket, monkeypatch):
    lake = Lake(f"{bucket}/lake")
    write_new = Location.write_new
    raced = []

    def after_a_rival(self, data):
        if self.name.endswith(".commit") and not raced:
            raced.append(True)
            lake.ingest(put("b.stchx", stchx(bars(2), b"B")))
        return write_new(self, data)

    monkeypatch.setattr(Location, "write_new", after_a_rival)
    assert lake.ingest(put("a.stchx", stchx(bars(1), b"A"))).warnings == []
    assert rows(lake, "SELECT instrument, count(*) FROM bars GROUP BY 1 ORDER BY 1") == [("A", 1), ("B", 2)]


def test_a_commit_whose_reply_was_lost_counts_once(bucket, monkeypatch):
    lake = Lake(f"{bucket}/lake")
    write_new = Location.write_new
    monkeypatch.setattr(
        Location, "write_new", lambda self, data: write_new(self, data) and write_new(self, data)
    )
    assert lake.ingest(put("a.stchx", stchx(bars(2)))).ingested == 1
    assert value(lake, "SELECT count(*) FROM bars") == 2


def test_a_server_that_ignores_the_condition_is_reported(bucket, monkeypatch):
    pipe_file = bucket.fs.pipe_file
    monkeypatch.setattr(bucket.fs, "pipe_file", lambda path, data, mode=None: pipe_file(path, data))
    report = Lake(f"{bucket}/lake").ingest(put("a.stchx", stchx(bars(2))))
    assert "one writer at a time" in first_warning(report)


def test_no_credential_reaches_the_catalog_a_message_or_the_views(bucket, endpoint, ticklake):
    (bucket / "in/a.stchx").write(stchx(bars(2)))
    job = f'lake = "{bucket}/lake"\nsources = ["{bucket}/in", "s3://no-such-bucket/x"]\n'
    config = ["--config", put("job.toml", f'{job}[storage_options]\nkey = "{KEY}"\nsecret = "{SECRET}"')]
    ingest = ticklake("ingest", *config, "--json", status=1)
    views = ticklake("views", *config)
    results = [
        ingest,
        views,
        ticklake("sql", "FROM sources", *config, "--format", "json"),
        ticklake("ls", "--lake", f"s3://{KEY}:{SECRET}@bucket/lake", status=2),
        ticklake("ingest", "--config", put("bad.toml", f'secret = "{SECRET}"'), status=2),
        ticklake(
            "ls", "--config", put("odd.toml", f'{job}storage_options = {{sekret = "{SECRET}"}}'), status=1
        ),
    ]
    assert f"{bucket}/lake/stchx_bars/" in views.out
    stored = [(bucket / name).read() for name in bucket.sizes()]
    assert not any(secret in repr([results, stored]) for secret in (KEY, SECRET))


def test_urls_lose_their_passwords_and_signatures():
    shown = str(Location.of("http://me:hunter2@127.0.0.1:1/a.qsh?signature=abcdef"))
    assert shown.startswith("http://127.0.0.1:1/a.qsh#")
    assert "abcdef" not in shown


@dataclass
class Request:
    method: str
    key: str
    bytes_received: int = 0


@pytest.fixture
def requests(bucket, monkeypatch):
    """A list that gains each request to the bucket's server."""
    requests = []
    real_call = bucket.fs._call_s3

    async def record(method, *arguments, **keywords):
        request = Request(method, keywords.get("Key", ""))
        requests.append(request)
        answer = await real_call(method, *arguments, **keywords)
        if method == "get_object":
            request.bytes_received = answer["ContentLength"]
        return answer

    def record_and_wait(*arguments, **keywords):
        return fsspec.asyn.sync(bucket.fs.loop, record, *arguments, **keywords)

    monkeypatch.setattr(bucket.fs, "_call_s3", record)
    monkeypatch.setattr(bucket.fs, "call_s3", record_and_wait)
    return requests


def bytes_received(requests):
    return sum(request.bytes_received for request in requests)


def noisy_bars(count):
    chance = random.Random(0)
    return [(MONDAY + n, *(chance.random() for _ in range(5))) for n in range(count)]


def test_a_query_downloads_only_its_columns_and_asks_for_no_size(bucket, requests):
    lake = ingested(put("a.stchx", stchx(noisy_bars(80_000), timeframe=b"1s")), lake=f"{bucket}/lake")
    (path,) = (name for name in bucket.sizes() if name.endswith(".parquet"))
    file = pq.ParquetFile(io.BytesIO((bucket / path).read()))
    chunks = (
        file.metadata.row_group(n).column(file.schema.names.index("open")) for n in range(file.num_row_groups)
    )
    needed = sum(chunk.total_compressed_size for chunk in chunks) + file.metadata.serialized_size
    requests.clear()
    assert value(lake, "SELECT sum(open) FROM bars") == pytest.approx(
        sum(bar[1] for bar in noisy_bars(80_000))
    )
    data_requests = [request for request in requests if request.key.endswith(".parquet")]
    assert {request.method for request in data_requests} == {"get_object"}
    assert needed <= bytes_received(data_requests) <= 1.3 * needed


def test_a_kept_lake_downloads_each_small_file_once(bucket, requests):
    inputs = [put(f"{symbol}.stchx", stchx(bars(9), symbol.encode())) for symbol in "ABC"]
    lake = ingested(inputs, lake=f"{bucket}/lake")
    requests.clear()
    for _ in range(2):
        assert len(rows(lake, "SELECT ts, close FROM bars WHERE instrument = 'A'")) == 9
        assert lake.read("bars").read_all().num_rows == len(rows(lake, "SELECT open FROM bars")) == 27
    data_requests = Counter(request.key for request in requests if request.key.endswith(".parquet"))
    assert list(data_requests.values()) == [1, 1, 1]


def test_check_makes_at_most_three_requests_a_file(bucket, requests):
    lake = ingested(
        [put(f"{n}.stchx", stchx(bars(50), b"S%d" % n)) for n in range(14)], lake=f"{bucket}/lake"
    )
    requests.clear()
    assert lake.check().files == 14
    assert 14 <= len(requests) <= 3 * 14, Counter(
        f"{request.method} {request.key[-12:]}" for request in requests
    )


def test_an_archive_is_downloaded_once_and_then_hardly_at_all(bucket, requests):
    for number in range(4):
        put(f"in/{number}.stchx", stchx(noisy_bars(40_000), b"S%d" % number))
    data = Path(shutil.make_archive("in", "zip", "in")).read_bytes()
    (bucket / "in.zip").write(data)
    for least, most in ((1, 1.02), (0, 0.2)):
        requests.clear()
        assert Lake("lake").ingest(f"{bucket}/in.zip").ok
        assert least <= bytes_received(requests) / len(data) <= most


def test_a_metastock_night_makes_at_most_five_requests_for_each_changed_security(
    bucket, requests, monkeypatch
):
    """That is on any night, with the merges and the expiry that it does, and the catalog's own requests."""
    count = 98
    lake = Lake(f"{bucket}/lake")
    history = [
        (900101 + 10_000 * year + 100 * month, *ms.BAR[1:]) for year in range(34) for month in range(12)
    ]
    symbols = [b"S%d" % number for number in range(1, count + 1)]
    for night in range(7):
        history.append((1240301 + night, *ms.BAR[1:]))
        ms.folder_of(symbols, history)
        requests.clear()
        assert lake.ingest("ms", keep_days=0).ingested == count
        if night > 0:
            assert count <= len(requests) <= 5 * count, Counter(request.method for request in requests)
    assert value(lake, "SELECT count(*) FROM bars") == count * len(history)
