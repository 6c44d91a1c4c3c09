"""uterus tick files. See docs/formats/ute.md.

A file is a header, pages of ticks, a symbol table and a footer:

    read      reader -> container, with symbols -> pages -> chunks -> the stored tables
    write     the stored tables -> writer, with symbols
    convert   the market views -> convert, with decimals -> writer

`layout` has the format's constants, and `tables` the stored tables.
"""

from ingest.formats.base import Format, describe_each_file
from ingest.formats.target import Target
from ingest.formats.ute import layout, reader, tables, writer
from ingest.formats.ute.convert import convert
from ingest.formats.ute.sample import write_sample

FORMAT = Format(
    name="ute",
    revision=1,
    extensions=(".ute",),
    tables=(tables.TICKS, tables.CANDLES),
    recognise=lambda head: head.startswith(layout.MAGIC),
    zero_check_from=layout.DEFAULT_PAYLOAD_OFFSET,  # the header is padded to there
    describe=describe_each_file("ute", "UTC"),
    read=reader.read,
    write=writer.write,
    target=Target(
        keeps={
            "trades": ("price", "size"),
            "quotes": ("bid_price", "bid_size", "ask_price", "ask_size"),
            "depth": ("side", "price", "size"),
            "bars": ("timeframe", "basis", "open", "high", "low", "close"),
            "stats": ("name", "value"),
        },
        order="time",
        convert=convert,
    ),
    sample=write_sample,
)
