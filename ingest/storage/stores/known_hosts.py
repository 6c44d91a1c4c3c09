"""Decide whether to trust an SSH server's host key, from files in OpenSSH's known_hosts format.

paramiko's reader of these files knows no wildcards and no `@revoked`, and one damaged line stops it.
"""

import base64
import hashlib
import hmac
import warnings
from collections.abc import Iterator
from enum import StrEnum
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from ingest.common.errors import TicklakeWarning
from ingest.storage.urls import DEFAULT_PORTS

_SYSTEM_FILE = Path("/etc/ssh/ssh_known_hosts")
_HASHED_PREFIX = "|1|"
_REVOKED = "@revoked"


class HostKeyPolicy(StrEnum):
    """The values of the storage option `host_key_policy`."""

    ACCEPT_NEW = "accept-new"
    REJECT = "reject"
    IGNORE = "ignore"


class HostKeyError(Exception):
    """The server's host key is not to be trusted."""


class HostKey(NamedTuple):
    algorithm: str
    base64_text: str

    @property
    def fingerprint(self) -> str:
        """The key's hash, as `ssh-keygen -l` shows it."""
        digest = hashlib.sha256(base64.b64decode(self.base64_text)).digest()
        return f"SHA256:{base64.b64encode(digest).decode().rstrip('=')}"


class _Entry(NamedTuple):
    key: HostKey
    is_revoked: bool
    file: Path
    line_number: int


class KnownHost:
    """What the known_hosts files say of one server. OpenSSH's files overrule ticklake's."""

    def __init__(self, host: str, port: int) -> None:
        import typer

        self._name = host.lower() if port == DEFAULT_PORTS["ssh"] else f"[{host.lower()}]:{port}"
        self._ticklake_file = Path(typer.get_app_dir("ticklake"), "known_hosts")
        user_file = Path("~/.ssh/known_hosts").expanduser()
        in_openssh = [*_entries(user_file, self._name), *_entries(_SYSTEM_FILE, self._name)]
        in_ticklake = list(_entries(self._ticklake_file, self._name))
        self._revoked = [entry for entry in in_openssh + in_ticklake if entry.is_revoked]
        self._trusted = _not_revoked(in_openssh) or _not_revoked(in_ticklake)

    @property
    def algorithms(self) -> set[str]:
        """The algorithms of the keys that are trusted for this server."""
        return {entry.key.algorithm for entry in self._trusted}

    def check(self, key: HostKey, policy: HostKeyPolicy) -> None:
        """Raise HostKeyError unless the policy trusts this key. Remember it if the server is new."""
        subject = f"the host key of {self._name} ({key.algorithm} {key.fingerprint})"
        for entry in self._revoked:
            if entry.key == key:
                raise HostKeyError(f"{subject} is revoked by line {entry.line_number} of {entry.file}")
        if any(entry.key == key for entry in self._trusted):
            return
        if self._trusted:
            entry = self._trusted[0]
            raise HostKeyError(
                f"{subject} is not the one in line {entry.line_number} of {entry.file}. Another machine may "
                "be posing as the server, so no login was sent. If its owner confirms the new key, run: "
                f'ssh-keygen -R "{self._name}" -f "{entry.file}"'
            )
        if policy is HostKeyPolicy.REJECT:
            raise HostKeyError(
                f'{subject} is unknown, and host_key_policy is "reject". Add it to ~/.ssh/known_hosts.'
            )
        self._remember(key)

    def _remember(self, key: HostKey) -> None:
        """Append the key to ticklake's file in one write, since other processes may do so too."""
        try:
            self._ticklake_file.parent.mkdir(parents=True, exist_ok=True)
            text = _read(self._ticklake_file)
            line_break = "\n" if text and not text.endswith("\n") else ""
            with self._ticklake_file.open("a", encoding="utf-8") as file:
                file.write(f"{line_break}{self._name} {key.algorithm} {key.base64_text}\n")
        except OSError as error:
            warnings.warn(
                f"the host key of {self._name} could not be saved in {self._ticklake_file} "
                f"({error.strerror}), so a change of it will not be noticed",
                TicklakeWarning,
                stacklevel=2,
            )


def _not_revoked(entries: list[_Entry]) -> list[_Entry]:
    return [entry for entry in entries if not entry.is_revoked]


def _read(file: Path) -> str:
    """Return a file's text. One that is missing or closed to us is empty, as it is for OpenSSH."""
    try:
        return file.read_text(encoding="utf-8", errors="replace")
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return ""


def _entries(file: Path, name: str) -> Iterator[_Entry]:
    """Yield a file's entries for a server. A line is `[@marker] hosts algorithm key [comment]`."""
    for line_number, line in enumerate(_read(file).splitlines(), start=1):
        fields = line.split()
        is_revoked = fields[:1] == [_REVOKED]
        if is_revoked:
            fields = fields[1:]
        if len(fields) < 3 or fields[0].startswith(("#", "@")):  # `@cert-authority` gives no host key
            continue
        hosts, algorithm, base64_text, *_comment = fields
        if _hosts_match(hosts, name):
            yield _Entry(HostKey(algorithm, base64_text), is_revoked, file, line_number)


def _hosts_match(hosts: str, name: str) -> bool:
    """Tell whether a line is for a server. It has `|1|salt|hash`, or patterns of which `!` negates one."""
    if hosts.startswith(_HASHED_PREFIX):
        salt, _, digest = hosts.removeprefix(_HASHED_PREFIX).partition("|")
        try:
            return hmac.digest(base64.b64decode(salt), name.encode(), "sha1") == base64.b64decode(digest)
        except ValueError:
            return False
    patterns = hosts.lower().replace("[", "[[]").split(",")  # a bracket stands for itself
    matching = [pattern for pattern in patterns if fnmatchcase(name, pattern.removeprefix("!"))]
    return bool(matching) and not any(pattern.startswith("!") for pattern in matching)
