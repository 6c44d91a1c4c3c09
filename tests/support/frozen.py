"""The lakes that earlier releases wrote, in tests/lakes, and the files that they were made of."""

import shutil

import pyarrow as pa

from ingest import Lake
from tests.support.builders import metastock as ms
from tests.support.builders import ute
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import all_streams, quotes
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import ROOT, put

FROZEN_LAKES = ROOT / "tests/lakes"
EXPORTED_BYTE_FOR_BYTE = ("all.qsh", "bars.stchx", "SIM/2024-03-04.qrsdp")
CSV_BY_VIEW = {
    "bars": "date,open,high,low,close\n2024-03-04,1,2,1,2\n2024-03-05,1,2,1,2\n",
    "trades": "ts,price,size\n2024-03-04 10:00:00.123456789,1.5,0.25\n",
    "quotes": "ts,bid_price,ask_price\n2024-03-04 10:00,1,2\n",
    "depth": "ts,side,price,size\n2024-03-04 10:00,bid,1,2\n",
    "orders": "ts,action,side,price,size,order_id\n2024-03-04 10:00,add,bid,1,2,18446744073709551615\n",
}


def frozen_lake(name, folder="lake"):
    """Return a copy of a frozen lake, which a test may change."""
    return Lake(shutil.copytree(FROZEN_LAKES / name, folder))


def fill_later_tables(lake):
    """Give a copy of a frozen lake rows in the stored tables that were added after it was written."""
    times = ["2024-03-04 10:00:00", "2024-03-04 10:01:00.000000999"]
    levels = {"side": ["bid", "bid"], "price": [1.5, 2.5], "size": [1, 1], "is_snapshot": [True, True]}
    lake.write(pa.table({"ts": times, "ts_recv": times} | levels), source="SNAPSHOTS")


def frozen_sources(version=2):
    """Write the files of a format version's lake to the folder `frozen`, and return what to ingest."""
    put("frozen/all.qsh", all_streams())
    put("frozen/all.ute", ute.ute(ute.every_type()))
    put("frozen/bars.stchx", stchx(bars(3), b"btc/usdt"))
    put("frozen/SIM/2024-03-04.qrsdp", qrsdp(events(6), events(3, 6)))
    ms.one(ms.BAR, folder="frozen/ms")
    if version == 1:
        return ["frozen"]
    put("frozen/turn.qsh", quotes((0, [(100, -5)]), (10, [(100, 7)]), code="x:TURN::1:1"))
    tables = [put(f"frozen/{view}.csv", text) for view, text in CSV_BY_VIEW.items()]
    if version > 2:  # These come one at a time, and end up in a merged file.
        for day in range(1, 6):
            text = f"ts,instrument,price,size\n2024-03-04 11:0{day},MERGED,{day},1\n"
            tables.append(put(f"frozen/merged-{day}.csv", text))
    return ["frozen", *tables]
