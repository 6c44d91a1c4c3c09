"""Input past a stated limit is refused, in a process whose memory is capped well below what it claims."""

import io
import json
import struct
import subprocess
import sys
import zipfile
import zlib

import pytest

from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import MESSAGES, QUOTES, header, leb, uleb
from tests.support.builders.stchx import stchx
from tests.support.builders.ute import TRADE, ute, xz_page
from tests.support.helpers import put

MIB = 1 << 20
# RLIMIT_DATA counts what allocators reserve, so the cap is on resident memory, and a watcher enforces it.
CAPPED_TICKLAKE = """
import os, sys, threading, time
from ingest.cli.main import run

def peak_kilobytes():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])

def watch():
    while peak_kilobytes() < 500_000:
        time.sleep(0.01)
    os._exit(99)

threading.Thread(target=watch, daemon=True).start()
sys.exit(run(sys.argv[1:]))
"""


def gzip_with_zeros(start, mebibytes=4000):
    """Return a gzip stream of some bytes and then zeros. Repeating one flushed block makes it quickly."""
    packer = zlib.compressobj(9, wbits=31)
    first_block = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    zero_block = packer.compress(bytes(MIB)) + packer.flush(zlib.Z_FULL_FLUSH)
    return first_block + zero_block * mebibytes


def zip_with_zeros(mebibytes):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.stchx", stchx([]) + bytes(mebibytes * MIB))
    return buffer.getvalue()


def ute_with_xz_pages(ticks, page_count):
    """Return a file of equal pages, which is quick since only one is compressed."""
    no_pages = ute(xz=True)
    return no_pages[:64] + xz_page(ticks) * page_count + no_pages[64:]


def qrsdp_with_huge_chunk():
    session = qrsdp(events(1), capacity=2**32 - 1)
    chunk_sizes = struct.pack("<III", 26 * 10**8, 10**7, 10**8)
    return session[:64] + chunk_sizes + session[64 + len(chunk_sizes) :]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_each_limit_is_enforced_under_a_memory_cap():
    longest_string = uleb(2**32 - 1)
    frame_with_a_new_bid = b"\0" + leb(1) + leb(1) + leb(-1)
    cases = {
        "zeros.zip": (zip_with_zeros(100), "expands to more than 200 times"),
        "zeros.qsh": (gzip_with_zeros(header(QUOTES)), "expands to more than 200 times"),
        "text.qsh": (gzip_with_zeros(header(MESSAGES) + bytes(10) + longest_string), "limit of 4 MiB"),
        "comment.qsh": (gzip_with_zeros(header()[:20] + longest_string), "limit of 4 MiB"),
        "levels.qsh": (gzip_with_zeros(header(QUOTES) + b"\0" + leb(2**31)), "limit of 1,048,576"),
        "book.qsh": (header(QUOTES) + frame_with_a_new_bid * 300_000, "limit of 262,144 levels"),
        "2024-03-04.qrsdp": (qrsdp_with_huge_chunk(), "limit of 64 MiB"),
        "page.ute": (ute_with_xz_pages(bytes(100 * MIB), 1), "limit of 16 MiB"),
        "pages.ute": (ute_with_xz_pages(TRADE * (MIB // 4), 1000), "expands to more than 200 times"),
    }
    for name, (data, _words) in cases.items():
        put(f"in/{name}", data)

    command = [sys.executable, "-c", CAPPED_TICKLAKE, "ingest", "in", "--json", "--jobs", "1"]
    process = subprocess.run(command, capture_output=True)

    assert process.returncode == 1, process.stderr
    errors = {source["name"]: source["error"] for source in json.loads(process.stdout)["sources"]}
    for name, (_data, words) in cases.items():
        assert words in (errors[f"in/{name}"] or ""), name
