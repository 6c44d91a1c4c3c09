"""The file that marks a folder as a lake, and says what never changes about it."""

import json
import secrets
from dataclasses import asdict, dataclass

from ingest.common.errors import LakeError
from ingest.lake import paths
from ingest.lake.catalog.entries import FORMAT_VERSION
from ingest.lake.errors import DamagedCatalogError
from ingest.storage.location import Location


@dataclass(frozen=True)
class LakeSettings:
    format_version: int
    bar_period: paths.BarPeriod | None
    lake_id: str | None = None
    """Tells a lake from one that is made later at the same path. Older format versions lack it."""
    is_upgraded: bool = False
    """Whether the log may have commits of an older format version: it began in one, or was rebuilt."""

    @classmethod
    def new(cls, bar_period: paths.BarPeriod | None, is_upgraded: bool = False) -> "LakeSettings":
        return cls(FORMAT_VERSION, bar_period, secrets.token_hex(8), is_upgraded)

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @classmethod
    def read(cls, root: Location, path: str = paths.SETTINGS) -> "LakeSettings | None":
        """Return None if there is no such file."""
        try:
            values = json.loads((root / path).read())
            if values["format_version"] > FORMAT_VERSION:
                raise LakeError(
                    f"{root} has lake format version {values['format_version']}, and this ticklake reads up "
                    f"to version {FORMAT_VERSION}. Upgrade ticklake."
                )
            settings = cls(**values)
            if settings.format_version < 1 or settings.bar_period not in (None, *paths.BAR_PERIODS):
                raise ValueError(values)
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError) as error:
            raise DamagedCatalogError(root, f"{path} is damaged") from error
        return settings
