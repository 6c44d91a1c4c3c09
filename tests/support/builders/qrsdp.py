""".qrsdp files spelled out from the specification, with none of ticklake's code."""

import json
import struct

import pyarrow as pa

OPEN_NS = 34_200 * 10**9


def qrsdp(*chunks, index=True, flag=None, capacity=4096, market_open=OPEN_NS, tick_size=100):
    """Each chunk is a list of (ts_ns, type, side, price_ticks, qty, order_id)."""
    flag = index if flag is None else flag
    fields = (1, 0, 26, 42, 10_000, tick_size, 23_400, 5, 2, 5, capacity, flag, market_open)
    data, entries = struct.pack("<8sHHIQiIIIIIIIQ", b"QRSDPLOG", *fields), b""
    for chunk in chunks:
        raw = b"".join(struct.pack("<QBBiIQ", *event) for event in chunk)
        packed = pa.Codec("lz4_raw").compress(raw, asbytes=True)
        entries += struct.pack("<QQQII", len(data), chunk[0][0], chunk[-1][0], len(chunk), 0)
        data += (
            struct.pack("<IIIIQQ", len(raw), len(packed), len(chunk), 0, chunk[0][0], chunk[-1][0]) + packed
        )
    return data + (entries + struct.pack("<I4sQ", len(chunks), b"QIDX", len(data)) if index else b"")


def events(count, start=0, step=10**9):
    kinds = [(0, 0), (1, 1), (2, 0), (3, 1), (4, 1), (5, 0)]
    return [
        (OPEN_NS + n * step, *kinds[n % 6], 10_000 + n, 1 + n % 7, n + 1) for n in range(start, start + count)
    ]


def manifest(*files, **top):
    sessions = [{"date": date, "seed": 1, "file": file} for date, file in files]
    return json.dumps(
        {"format_version": "1.0", "run_id": "run", "sessions": sessions} | top, ensure_ascii=False, indent=1
    )
