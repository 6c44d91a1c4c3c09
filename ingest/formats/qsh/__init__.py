"""QSH, the history files of QScalp, in which Moscow Exchange archives come. See docs/formats/qsh.md.

A file is a header and then frames. Compiled kernels turn frames into a matrix of records and back:

    read      reader -> header, decoding (or decoding_v3) -> chunks, with book -> the stored tables
    write     the stored tables -> writer -> encoding
    convert   the market views -> convert -> writer -> encoding

`layout` has the format's constants, `fields` describes the matrix, and `tables` the stored tables.
"""

from ingest.formats.base import Format, describe_each_file
from ingest.formats.qsh import header, reader, tables, writer
from ingest.formats.qsh.convert import DEFAULT_ZONE, convert
from ingest.formats.qsh.sample import write_sample
from ingest.formats.target import Target

FORMAT = Format(
    name="qsh",
    revision=3,
    extensions=(".qsh", ".qsh.gz"),
    tables=tables.STORED_TABLES,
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
        utc_views=("depth",),
        is_dated_by_receipt=True,
        convert=convert,
    ),
    sample=write_sample,
)
