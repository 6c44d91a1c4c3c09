"""All that differs between file systems and platforms.

`base.Store` is the interface, and `Location` its user. `local`, `objects`, `web`, `ftp` and `sftp` each have
the store for one kind of file system.
"""

import os

import fsspec

from ingest.storage.stores.base import Store, stores_by_process
from ingest.storage.stores.ftp import Ftp
from ingest.storage.stores.local import Local
from ingest.storage.stores.objects import S3, Azure, Gcs
from ingest.storage.stores.sftp import Sftp
from ingest.storage.stores.web import Web

_STORE_CLASS_BY_SCHEME: dict[str, type[Store]] = {
    "file": Local,
    "s3": S3,
    "s3a": S3,
    "gs": Gcs,
    "gcs": Gcs,
    "abfs": Azure,
    "az": Azure,
    "http": Web,
    "https": Web,
    "ftp": Ftp,
    "ftps": Ftp,
    "sftp": Sftp,
    "ssh": Sftp,
}


def store_class_for(*schemes: str) -> type[Store]:
    """Return the store class of the first of these URL schemes that has one, or else the plain `Store`."""
    for scheme in schemes:
        if scheme in _STORE_CLASS_BY_SCHEME:
            return _STORE_CLASS_BY_SCHEME[scheme]
    return Store


def store_of(fs: fsspec.AbstractFileSystem) -> Store:
    """Return this process's store for a file system object. It is made anew after a fork or an unpickling."""
    stores = stores_by_process(fs)
    process_id = os.getpid()
    if process_id not in stores:
        schemes = [fs.protocol] if isinstance(fs.protocol, str) else fs.protocol
        store_class = store_class_for(*schemes)
        stores.setdefault(process_id, store_class(fs))  # another thread may have been quicker
    return stores[process_id]
