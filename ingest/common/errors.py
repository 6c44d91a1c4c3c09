"""The errors that ticklake raises on purpose. Each message is meant to be shown as it is."""


class TicklakeError(Exception):
    """The base of every expected failure."""


class UsageError(TicklakeError, ValueError):
    """An argument, option or config key is wrong."""


class FormatError(TicklakeError):
    """A native file is damaged, or is not of a kind that ticklake reads."""


class MissingOptionError(FormatError):
    """A file cannot be read until the user gives one read option, because it does not say that itself."""

    def __init__(self, message: str, option: str) -> None:
        super().__init__(message)
        self.option = option
        """The name of the field of `ReadOptions` that is needed."""

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        """Pickle both arguments, so that the error can come back from a worker."""
        return type(self), (str(self), self.option)


class StorageError(TicklakeError):
    """A file system refused a request, or could not be reached."""


class LakeError(TicklakeError):
    """The lake is missing, damaged or of a newer format version."""


class QueryError(TicklakeError):
    """A query could not be answered."""


class ExportError(TicklakeError):
    """An export was refused. Nothing was written."""


class LossError(ExportError):
    """An export would change values."""


class TicklakeWarning(UserWarning):
    """Something that a caller of the library should not miss, though the call went through."""
