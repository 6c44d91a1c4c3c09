"""Object stores that answer otherwise than moto does, played by a proxy before it."""

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from ingest import Lake, StorageError, TicklakeWarning
from ingest.storage.location import Location
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import put, value
from tests.support.servers import like_minio, refusal


@pytest.fixture
def lake(proxy, bucket, no_pauses):
    """An empty lake behind the proxy. The local file a.stchx has two bars for it."""
    put("a.stchx", stchx(bars(2)))
    return Lake(f"{bucket}/lake", storage_options=proxy.options)


def is_conditional(request):
    return "If-None-Match" in request.headers


@pytest.mark.slow
def test_a_server_with_no_conditional_put_works_with_a_warning(lake, proxy, bucket):
    def refuse_conditions(request, forward):
        return refusal(501, "NotImplemented") if is_conditional(request) else forward()

    proxy.answer = refuse_conditions
    _name, warning = lake.ingest("a.stchx").warnings[0]
    assert "one writer at a time" in warning
    with pytest.warns(TicklakeWarning, match="no conditional put"):
        assert lake.export(f"{bucket}/out.stchx").rows == 2


@pytest.mark.slow
def test_a_conflict_is_tried_again(lake, proxy):
    refused_paths = set()

    def conflict_once_for_each_path(request, forward):
        if is_conditional(request) and request.path not in refused_paths:
            refused_paths.add(request.path)
            return refusal(409, "ConditionalRequestConflict")
        return like_minio(request, forward)

    proxy.answer = conflict_once_for_each_path
    assert lake.ingest("a.stchx").warnings == []
    assert len(refused_paths) > 1
    assert value(lake, "SELECT count(*) FROM bars") == 2


@pytest.mark.slow
def test_an_export_whose_reply_was_lost_is_done(lake, proxy, bucket):
    def answer_only_a_second_try(request, forward):
        forward()
        return like_minio(request, forward)

    lake.ingest("a.stchx")
    proxy.answer = answer_only_a_second_try
    lake.export(f"{bucket}/out.stchx")
    assert (bucket / "out.stchx").read() == stchx(bars(2))


@pytest.mark.slow
def test_parts_are_of_equal_size(proxy, bucket):
    with Location.of(f"{bucket}/large", proxy.options).create() as file:
        for mebibytes in (9, 3, 7, 8):
            file.write(bytes(mebibytes << 20))
    *sizes, last_size = (request.body_size for request in proxy.asked if "partNumber" in request.path)
    assert len(sizes) > 1
    assert len(set(sizes)) == 1
    assert last_size <= sizes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "read",
    [
        pytest.param(lambda lake: value(lake, "SELECT sum(open) FROM bars"), id="sql"),
        pytest.param(lambda lake: lake.read("bars").read_all(), id="read"),
    ],
)
def test_a_forbidden_data_file_is_named_in_one_line(lake, proxy, read):
    def forbid_data_files(request, forward):
        return refusal(403, "AccessDenied") if ".parquet" in request.path else forward()

    lake.ingest("a.stchx")
    proxy.answer = forbid_data_files
    with pytest.raises(StorageError, match=r"\As3://\S+\.parquet: AccessDenied\Z"):
        read(lake)


def test_a_file_system_that_remembers_listings_for_ever_is_made_to_look_again():
    class RememberingFileSystem(MemoryFileSystem):
        """Keeps its first listing of a folder, as gcsfs and adlfs do."""

        def ls(self, path, detail=True, **options):
            return self.dircache.setdefault(path, super().ls(path, detail=detail))

    folder = Location(RememberingFileSystem(), "/remembering")
    for count in (1, 2):
        (folder / str(count)).write(b"x")
        assert len(folder.names()) == count


@pytest.mark.parametrize(("scheme", "extra"), [("gs", "gcs"), ("abfs", "azure"), ("az", "azure")])
def test_a_missing_cloud_library_names_its_extra(monkeypatch, scheme, extra):
    def fail_to_import(*arguments, **options):
        raise ModuleNotFoundError

    monkeypatch.setattr("fsspec.core.url_to_fs", fail_to_import)
    with pytest.raises(StorageError, match=rf"ticklake\[{extra}\]"):
        Location.of(f"{scheme}://127.0.0.1/a.qsh")
