"""Input past a stated limit is refused, in a process whose memory is capped well below what it claims."""

import json
import lzma
import struct
import subprocess
import sys
import zipfile
import zlib

import pytest

from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import MESSAGES, QUOTES, header, leb, uleb
from tests.support.builders.stchx import stchx
from tests.support.builders.ute import TRADE, padded, ute
from tests.support.helpers import put

MIB = 1 << 20
# RLIMIT_DATA counts what allocators reserve, so the cap is on resident memory, and a watcher enforces it.
CAPPED = """
import os, sys, threading, time
from ingest.cli.main import run
def watch():
    while int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) < 500_000:
        time.sleep(0.01)
    os._exit(99)
threading.Thread(target=watch, daemon=True).start()
sys.exit(run(sys.argv[1:]))
"""


def gzip_of_zeros(start, mebibytes):
    """Repeats one flushed block, which is much quicker than compressing them all."""
    packer = zlib.compressobj(9, wbits=31)
    head = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    return head + (packer.compress(bytes(MIB)) + packer.flush(zlib.Z_FULL_FLUSH)) * mebibytes


def xz_pages(page, count):
    packed = lzma.compress(page, preset=0)
    data = ute(xz=True)
    return data[:64] + padded(struct.pack("<I", len(packed)) + packed) * count + data[64:]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_each_limit_is_enforced_under_a_memory_cap():
    with zipfile.ZipFile(put("in/zeros.zip", ""), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.stchx", stchx([]) + bytes(100 * MIB))
    session = qrsdp(events(1), capacity=2**32 - 1)
    expected = {
        "zeros.zip": (None, "expands to more than 200 times"),
        "zeros.qsh": (gzip_of_zeros(header(QUOTES), 4000), "expands to more than 200 times"),
        "text.qsh": (gzip_of_zeros(header(MESSAGES) + bytes(10) + uleb(2**32 - 1), 4000), "limit of 4 MiB"),
        "comment.qsh": (gzip_of_zeros(header()[:20] + uleb(2**32 - 1), 4000), "limit of 4 MiB"),
        "levels.qsh": (gzip_of_zeros(header(QUOTES) + b"\0" + leb(2**31), 4000), "limit of 1,048,576"),
        "book.qsh": (header(QUOTES) + b"\0\1\1\x7f" * 300_000, "limit of 262,144 levels"),
        "2024-03-04.qrsdp": (
            session[:64] + struct.pack("<III", 26 * 10**8, 10**7, 10**8) + session[76:],
            "limit of 64 MiB",
        ),
        "page.ute": (xz_pages(bytes(100 * MIB), 1), "limit of 16 MiB"),
        "pages.ute": (xz_pages(TRADE * (MIB // 4), 1000), "expands to more than 200 times"),
    }
    for name, (data, _) in expected.items():
        if data:
            put(f"in/{name}", data)
    ran = subprocess.run(
        [sys.executable, "-c", CAPPED, "ingest", "in", "--json", "--jobs", "1"], capture_output=True
    )
    assert ran.returncode == 1, ran.stderr
    errors = {
        source["name"].removeprefix("in/"): source["error"] for source in json.loads(ran.stdout)["sources"]
    }
    assert {name: words for name, (_, words) in expected.items() if words not in (errors[name] or "")} == {}
