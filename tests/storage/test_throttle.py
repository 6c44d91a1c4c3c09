"""How requests are paced for a busy server. The clock is a fake one, so no test waits."""

from contextlib import suppress

import pytest

from ingest.storage.stores.throttle import ServerBusyError, Throttle, retry_after_seconds


class Busy(Exception):
    def __init__(self, retry_after=0):
        super().__init__("503")
        self.retry_after = retry_after


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += max(seconds, 1e-6)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr("ingest.storage.stores.throttle.time", clock)
    return clock


@pytest.fixture
def run(clock):
    """A function that makes a call through one throttle."""
    throttle = Throttle()
    return lambda call, path="/a": throttle.run(call, lambda error: getattr(error, "retry_after", None), path)


def refusing(retry_after):
    def refuse():
        raise Busy(retry_after)

    return refuse


@pytest.mark.parametrize("gap", [0.2, 1, 10])
def test_the_pace_settles_near_what_the_server_allows(run, clock, gap):
    served_at = [-gap]

    def serve():
        if clock.now - served_at[-1] < gap:
            raise Busy
        served_at.append(clock.now)

    for _ in range(100):
        run(serve)
    assert clock.now < 2 * 100 * gap


@pytest.mark.parametrize("retry_after", [0, 1, 60, 3600])
def test_a_server_that_never_relents_fails_a_thousand_files_in_bounded_time(run, clock, retry_after):
    for number in range(1000):
        with pytest.raises(ServerBusyError, match=r"503.*try again later"):
            run(refusing(retry_after), f"/{number}")
    assert clock.now <= 240
    clock.sleep(3700)
    assert run(lambda: "served") == "served"


def test_retry_after_holds_for_other_files_too_but_one_refused_file_fails_no_other(run, clock):
    with suppress(ServerBusyError):
        run(refusing(5), "/refused")
    last_refusal_at = clock.now
    assert run(clock.monotonic, "/sound") >= last_refusal_at + 5


def test_refusals_during_a_long_download_are_waited_out(run, clock):
    def second_request():
        if clock.now < 600:
            raise Busy
        return "served"

    def long_download():
        clock.sleep(1)
        return run(second_request, "/b")

    assert run(long_download) == "served"


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("7", 7),
        ("Mon, 04 Mar 2024 10:00:30 GMT", 30),
        ("Mon Mar  4 10:01:00 2024", 60),
        ("Mon, 04 Mar 2024 09:00:00 GMT", 0),
        ("-1", 0),
        ("nan", 0),
        ("", 0),
    ],
)
def test_retry_after_is_in_seconds_or_a_date_on_the_servers_clock(text, seconds):
    assert retry_after_seconds({"Retry-After": text, "Date": "Mon, 04 Mar 2024 10:00:00 GMT"}) == seconds
