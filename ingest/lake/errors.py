"""The failures of a lake that some caller tells apart. Users see them all as `LakeError`."""

from ingest.common.errors import LakeError
from ingest.storage.location import Location


class NoLakeError(LakeError):
    def __init__(self, root: Location) -> None:
        super().__init__(
            f"there is no lake at {root}. Name it with --lake, or make it with `ticklake ingest`."
        )


class DamagedCatalogError(LakeError):
    def __init__(self, root: Location, cause: str) -> None:
        super().__init__(
            f"{root}: {cause}. `ticklake repair` rebuilds the catalog from the lake's own files."
        )


class DataFileError(LakeError):
    """A data file does not give the rows that the catalog says it has."""


class DamagedFileError(DataFileError):
    def __init__(self, file: Location, cause: str) -> None:
        super().__init__(f"{file} is damaged: {cause}. Run `ticklake check`.")


class MissingFileError(DataFileError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"{name} is gone. The version that was being read may have expired, or the lake may have been "
            "deleted: ask again for the present rows. If that fails too, `ticklake check` says more, and "
            "`ticklake repair` makes the other files readable."
        )
