"""What a user writes today: decode a .qrsdp file with numpy, call pandas' to_parquet, and take the next."""

import struct
import sys
from pathlib import Path

import lz4.block
import numpy as np
import pandas as pd

RECORD = np.dtype(
    [
        ("ts_ns", "<u8"),
        ("type", "u1"),
        ("side", "u1"),
        ("price_ticks", "<i4"),
        ("qty", "<u4"),
        ("order_id", "<u8"),
    ]
)


def main(folder: Path, out: Path) -> None:
    out.mkdir()
    for path in sorted(folder.glob("*.qrsdp")):
        data, at, chunks = path.read_bytes(), 64, []
        while at < int.from_bytes(data[-8:], "little"):
            size, packed = struct.unpack_from("<II", data, at)
            raw = lz4.block.decompress(data[at + 32 : at + 32 + packed], uncompressed_size=size)
            chunks.append(np.frombuffer(raw, RECORD))
            at += 32 + packed
        pd.DataFrame(np.concatenate(chunks)).to_parquet(out / f"{path.stem}.parquet")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
