"""QSH, the history files of QScalp, in which Moscow Exchange archives come. See docs/formats/qsh.md."""

from ingest.formats.base import Format, describe_each_file
from ingest.formats.qsh import header, reader, tables, writer
from ingest.formats.qsh.convert import DEFAULT_ZONE, convert
from ingest.formats.qsh.sample import write_sample
from ingest.formats.target import Target

FORMAT = Format(
    name="qsh",
    revision=2,
    extensions=(".qsh", ".qsh.gz"),
    tables=(*(table.stored for table in tables.TABLES.values()), *tables.TOPS.values(), tables.TURNS),
    recognise=lambda head: head.startswith(header.MAGIC),
    unpacks=True,
    zero_check_from=0,
    describe=describe_each_file("qsh", DEFAULT_ZONE),
    read=reader.read,
    write=writer.write,
    target=Target(
        keeps={
            "trades": ("price", "size", "side", "trade_id", "open_interest", "ts_recv"),
            "depth": ("side", "price", "size", "ts_recv"),
            "orders": ("action", "side", "price", "size", "order_id", "ts_recv"),
        },
        order="arrival",
        clock="wall",
        default_zone=DEFAULT_ZONE,
        convert=convert,
    ),
    sample=write_sample,
)
