"""All that differs between file systems and platforms.

`base.Store` is the interface, and `Location` its user.
"""

from typing import Any

import fsspec

from ingest.common.stores.base import Store
from ingest.common.stores.connections import Ftp, Sftp
from ingest.common.stores.local import Local
from ingest.common.stores.objects import S3, ObjectStore
from ingest.common.stores.web import Web

_KINDS: dict[str, type[Store]] = {
    scheme: kind
    for schemes, kind in {
        "file": Local,
        "s3 s3a": S3,
        "gs gcs abfs az": ObjectStore,
        "http https": Web,
        "ftp": Ftp,
        "sftp ssh": Sftp,
    }.items()
    for scheme in schemes.split()
}


def kind_of(*schemes: str) -> type[Store]:
    return next((_KINDS[scheme] for scheme in schemes if scheme in _KINDS), Store)


def store_of(fs: fsspec.AbstractFileSystem) -> Store:
    """One for each file system object, which is made again where that is unpickled."""
    own: dict[str, Any] = vars(fs)
    if "_ticklake" not in own:
        schemes = [fs.protocol] if isinstance(fs.protocol, str) else fs.protocol
        own.setdefault("_ticklake", kind_of(*schemes)(fs))
    return own["_ticklake"]
