"""Obey a server that asks for fewer requests. All threads of a process slow down together.

A refusal makes every thread pause, and doubles the gap that is kept between requests. Every other answer
shortens the gap a little, so the pace settles near what the server allows.
"""

import datetime as dt
import math
import os
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from typing import TypeVar

from ingest.storage.stores import retries

T = TypeVar("T")
MAX_WAIT_SECONDS = 180
"""The longest that a server may keep all requests waiting with `Retry-After`."""
_GAP_DECAY = 0.9
_THROTTLES: dict[tuple[int, str], "Throttle"] = {}


class ServerBusyError(OSError):
    """A server went on asking for fewer requests for longer than is worth waiting."""


@dataclass
class _BusySpell:
    """The refusals since the server last gave any other answer. Times are those of `time.monotonic`."""

    started_at: float
    paused_at: float = -math.inf
    pause_count: int = 0
    paths: set[str] = field(default_factory=set)
    failure: str = ""
    """Once waiting has been given up, the message that says why."""
    failure_expires_at: float = math.inf


def throttle_for(server: str) -> "Throttle":
    """Return this process's throttle for a server, which is named by its host and port."""
    return _THROTTLES.setdefault((os.getpid(), server), Throttle())


class Throttle:
    """Paces the requests to one server. Until the server refuses one, none is held back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._gap_seconds = 0.0
        self._next_turn_at = -math.inf
        self._retry_after_ends_at = -math.inf
        self._starts_of_open_requests: list[float] = []
        self._spell: _BusySpell | None = None

    def run(self, call: Callable[[], T], requested_wait: Callable[[Exception], float | None], path: str) -> T:
        """Make a call in its turn, and again while the server is busy. Raise ServerBusyError if it stays so.

        `requested_wait` returns None for an error that is no request to slow down. Otherwise it returns the
        seconds that the server named, or 0. `path` is logged, so it must hold no credential.
        """
        # One file may be refused for ever while others are served, so a call has a limit of its own.
        tries_left = 2 * len(_busy_pauses())
        while True:
            started_at = self._wait_for_turn()
            try:
                result = call()
            except Exception as error:
                wait = requested_wait(error)
                if wait is None:
                    self._speed_up()
                    raise
                with self._lock:
                    pause = self._slow_down(error, wait, path, started_at)
                    if not self._is_serving_earlier_request(started_at):
                        tries_left -= 1
                if tries_left <= 0:
                    raise ServerBusyError(f"{error} each time that it was asked; try again later") from error
                retries.log_retry(path, error, pause)
            else:
                self._speed_up()
                return result
            finally:
                with self._lock:
                    self._starts_of_open_requests.remove(started_at)

    def _wait_for_turn(self) -> float:
        """Sleep until a request may be sent, and return the time."""
        while True:
            with self._lock:
                now = time.monotonic()
                if self._spell and now >= self._spell.failure_expires_at:
                    self._spell = None
                self._fail_if_hopeless(now)
                wait = max(self._next_turn_at, self._retry_after_ends_at) - now
                if wait <= 0:
                    self._next_turn_at = now + self._gap_seconds
                    self._starts_of_open_requests.append(now)
                    return now
            time.sleep(min(wait, 1))  # meanwhile another thread may give up

    def _fail_if_hopeless(self, now: float) -> None:
        """Raise if waiting has been given up, and `Retry-After` still forbids a request."""
        if not self._spell or not self._spell.failure:
            return
        wait = self._retry_after_ends_at - now
        is_about_one_file = len(self._spell.paths) == 1
        if wait > MAX_WAIT_SECONDS or (wait > 0 and not is_about_one_file):
            raise ServerBusyError(self._spell.failure)

    def _speed_up(self) -> None:
        """Note an answer that was no request to slow down."""
        with self._lock:
            self._gap_seconds *= _GAP_DECAY
            if self._retry_after_ends_at - time.monotonic() <= MAX_WAIT_SECONDS:
                self._spell = None

    def _slow_down(self, error: Exception, wait: float, path: str, started_at: float) -> float:
        """Note a refusal, and return how long all requests pause. Raise if it is time to give up."""
        now = time.monotonic()
        self._retry_after_ends_at = max(self._retry_after_ends_at, now + wait)
        spell = self._spell = self._spell or _BusySpell(started_at=now)
        spell.paths.add(path)
        if wait > MAX_WAIT_SECONDS:
            raise self._give_up(spell, f"{error}, and asks for a wait of {wait:.0f} s")
        if spell.failure:  # each of a thousand files must not wait as long again
            raise self._give_up(spell, f"{error}, and has stayed busy")
        if started_at < spell.paused_at:  # it was sent before the pause, so it tells nothing new
            return wait

        pauses = _busy_pauses()
        pause = max(pauses[min(spell.pause_count, len(pauses) - 1)], wait)
        if not self._is_serving_earlier_request(started_at):
            busy_seconds = now - spell.started_at
            if spell.pause_count == len(pauses) or busy_seconds + wait > MAX_WAIT_SECONDS:
                raise self._give_up(spell, f"{error}, and was still busy after {busy_seconds:.0f} s")
            spell.pause_count += 1
        spell.paused_at = now
        self._next_turn_at = now + pause
        shortest_gap, longest_gap = retries.PAUSES[0] / 4, retries.PAUSES[-1]
        self._gap_seconds = min(max(2 * self._gap_seconds, shortest_gap), longest_gap)
        return pause

    def _is_serving_earlier_request(self, started_at: float) -> bool:
        """Tell whether a request from before the busy spell is open, besides the one with this start.

        A server that allows few connections refuses the rest for as long as a download takes.
        """
        other_starts = list(self._starts_of_open_requests)
        other_starts.remove(started_at)
        return self._spell is not None and min(other_starts, default=math.inf) < self._spell.started_at

    def _give_up(self, spell: _BusySpell, reason: str) -> ServerBusyError:
        """Let the calls that follow at once fail at their first refusal, and return the error to raise."""
        spell.failure = f"{reason}; try again later"
        spell.failure_expires_at = self._retry_after_ends_at + sum(retries.PAUSES)
        self._gap_seconds = 0
        self._next_turn_at = -math.inf
        return ServerBusyError(spell.failure)


def _busy_pauses() -> list[float]:
    """Return the pauses for a busy server: the usual ones, and then as many long ones."""
    long_pause = 4 * retries.PAUSES[-1]
    return [*retries.PAUSES, *[long_pause] * len(retries.PAUSES)]


def retry_after_seconds(headers: Mapping[str, str]) -> float:
    """Return the wait that a `Retry-After` header names, in seconds or as a date. Without one, return 0."""
    text = headers.get("Retry-After", "").strip()
    if text.replace(".", "", 1).isdecimal():
        return float(text)
    retry_at = _parse_http_date(text)
    if retry_at is None:
        return 0
    # The server's clock may differ from this machine's.
    now = _parse_http_date(headers.get("Date", "")) or dt.datetime.now(dt.UTC)
    return max((retry_at - now).total_seconds(), 0)


def _parse_http_date(text: str) -> dt.datetime | None:
    with suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(text)
        return moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)
    return None
