""".qrsdp files spelled out from the specification, with none of ticklake's code."""

import json
import struct

import pyarrow as pa

OPEN_NS = 34_200 * 10**9  # 09:30


def qrsdp(*chunks, index=True, flag=None, capacity=4096, market_open=OPEN_NS, tick_size=100):
    """Return a file's bytes. Each chunk is a list of (ts_ns, type, side, price_ticks, qty, order_id).

    `index` says whether the file has an index, and `flag` whether its header says so.
    """
    flag = index if flag is None else flag
    fields = (1, 0, 26, 42, 10_000, tick_size, 23_400, 5, 2, 5, capacity, flag, market_open)
    data = struct.pack("<8sHHIQiIIIIIIIQ", b"QRSDPLOG", *fields)
    entries = b""
    for chunk in chunks:
        times = [ts_ns for ts_ns, *_ in chunk]
        raw = b"".join(struct.pack("<QBBiIQ", *event) for event in chunk)
        packed = pa.Codec("lz4_raw").compress(raw, asbytes=True)
        entries += struct.pack("<QQQII", len(data), times[0], times[-1], len(chunk), 0)
        data += struct.pack("<IIIIQQ", len(raw), len(packed), len(chunk), 0, times[0], times[-1])
        data += packed
    if index:
        data += entries + struct.pack("<I4sQ", len(chunks), b"QIDX", len(data))
    return data


def events(count, start=0, step=10**9):
    """Return events from the open on, `step` nanoseconds apart, of each type in turn."""
    types_and_sides = [(0, 0), (1, 1), (2, 0), (3, 1), (4, 1), (5, 0)]
    return [
        (OPEN_NS + n * step, *types_and_sides[n % 6], 10_000 + n, 1 + n % 7, n + 1)
        for n in range(start, start + count)
    ]


def manifest(*files, **top):
    """Return a manifest of version 1.0 that lists (date, file) pairs, with other keys at its top."""
    sessions = [{"date": date, "seed": 1, "file": file} for date, file in files]
    return json.dumps(
        {"format_version": "1.0", "run_id": "run", "sessions": sessions} | top, ensure_ascii=False, indent=1
    )
