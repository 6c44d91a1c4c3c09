"""All that differs between file systems and platforms.

`base.Store` is the interface, and `Location` its user.
"""

import os

import fsspec

from ingest.storage.stores.base import Store, stores_of
from ingest.storage.stores.connections import Ftp, Sftp
from ingest.storage.stores.local import Local
from ingest.storage.stores.objects import S3, ObjectStore
from ingest.storage.stores.web import Web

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
    """One for each file system object and process. It is made again after a fork, or an unpickling."""
    stores, process = stores_of(fs), os.getpid()
    if process not in stores:
        schemes = [fs.protocol] if isinstance(fs.protocol, str) else fs.protocol
        stores.setdefault(process, kind_of(*schemes)(fs))
    return stores[process]
