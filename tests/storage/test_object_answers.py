"""What other object stores answer, from a proxy before moto."""

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from ingest import Lake, StorageError, TicklakeWarning
from ingest.storage.location import Location
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import put, value
from tests.support.servers import like_minio, refusal


@pytest.fixture
def lake(proxy, bucket, no_pauses):
    put("a.stchx", stchx(bars(2)))
    return Lake(f"{bucket}/lake", storage_options=proxy.options)


def test_a_server_with_no_conditional_put_works_with_a_warning(lake, proxy, bucket):
    proxy.answer = lambda request, forward: (
        refusal(501, "NotImplemented") if request.headers["If-None-Match"] else forward()
    )
    assert "one writer at a time" in lake.ingest("a.stchx").warnings[0][1]
    with pytest.warns(TicklakeWarning, match="no conditional put"):
        assert lake.export(f"{bucket}/out.stchx").rows == 2


def test_a_conflict_is_tried_again(lake, proxy):
    seen = set()

    def first_a_conflict(request, forward):
        if request.headers["If-None-Match"] and request.path not in seen and not seen.add(request.path):
            return refusal(409, "ConditionalRequestConflict")
        return like_minio(request, forward)

    proxy.answer = first_a_conflict
    assert lake.ingest("a.stchx").warnings == []
    assert (len(seen) > 1, value(lake, "SELECT count(*) FROM bars")) == (True, 2)


def test_an_export_whose_reply_was_lost_is_done(lake, proxy, bucket):
    lake.ingest("a.stchx")
    proxy.answer = lambda request, forward: forward() and like_minio(request, forward)
    lake.export(f"{bucket}/out.stchx")
    assert (bucket / "out.stchx").read() == stchx(bars(2))


def test_parts_are_of_equal_size(proxy, bucket):
    place = Location.of(f"{bucket}/large", proxy.options)
    with place.create() as file:
        for size in (9, 3, 7, 8):
            file.write(bytes(size << 20))
    *parts, last = (size for _, path, size in proxy.asked if "partNumber" in path)
    assert (len(set(parts)), len(parts) > 1, last <= parts[0]) == (1, True, True)


@pytest.mark.parametrize(
    "read",
    [lambda lake: value(lake, "SELECT sum(open) FROM bars"), lambda lake: lake.read("bars").read_all()],
)
def test_a_forbidden_data_file_is_named_in_one_line(lake, proxy, read):
    lake.ingest("a.stchx")
    proxy.answer = lambda request, forward: (
        refusal(403, "AccessDenied") if ".parquet" in request.path else forward()
    )
    with pytest.raises(StorageError, match=r"\As3://\S+\.parquet: AccessDenied\Z"):
        read(lake)


def test_a_file_system_that_remembers_listings_for_ever_is_made_to_look_again():
    class Remembering(MemoryFileSystem):
        """As gcsfs and adlfs do."""

        def ls(self, path, detail=True, **options):
            return self.dircache.setdefault(path, super().ls(path, detail=detail))

    folder = Location(Remembering(), "/remembering")
    for count in (1, 2):
        (folder / str(count)).write(b"x")
        assert len(folder.names()) == count
