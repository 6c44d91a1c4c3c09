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
FILE_HEADER_BYTES = 64
CHUNK_HEADER_BYTES = 32


def main(folder: Path, out: Path) -> None:
    out.mkdir()
    for path in sorted(folder.glob("*.qrsdp")):
        data = path.read_bytes()
        index_offset = int.from_bytes(data[-8:], "little")
        offset = FILE_HEADER_BYTES
        chunks = []
        while offset < index_offset:
            size, packed_size = struct.unpack_from("<II", data, offset)
            offset += CHUNK_HEADER_BYTES
            records = lz4.block.decompress(data[offset : offset + packed_size], uncompressed_size=size)
            chunks.append(np.frombuffer(records, RECORD))
            offset += packed_size
        pd.DataFrame(np.concatenate(chunks)).to_parquet(out / f"{path.stem}.parquet")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
