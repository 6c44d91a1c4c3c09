"""A table that needs a read option says which by the type of its error, and that option reads it."""

import pickle

import pytest

from ingest import FormatError, ReadOptions
from ingest.common.errors import MissingOptionError
from ingest.formats.base import ReadRequest
from ingest.formats.inputs import FileTree
from ingest.formats.table import FORMAT
from ingest.storage.location import Location
from tests.support.builders.table import BARS_HEADER, NEW_YORK, TRADES_HEADER, ticks_file
from tests.support.helpers import put


def read_rows(path, **options):
    """Run the table reader itself, so that its error is seen as it is raised."""
    place = Location.of(path)
    file = FileTree(place).find(place.path)
    (source,) = FORMAT.describe([file], ReadOptions(**options))
    with file.open() as stream:
        chunks = FORMAT.read(source, stream, ReadRequest()).chunks
        return sum(len(batch) for chunk in chunks for batch in chunk.values())


@pytest.mark.parametrize(
    ("text", "option", "value"),
    [
        (BARS_HEADER + "2024-01-15,1,1,1,1,1\n", "timeframe", "1d"),
        (TRADES_HEADER + "01/02/2024 10:00,1,1\n", "date_format", "%d/%m/%Y"),
        (TRADES_HEADER + "15/01/24 10:00,1,1\n", "date_format", "%d/%m/%y"),
        (TRADES_HEADER + "45306.5,1,1\n", "date_format", "excel"),
        (TRADES_HEADER + "638409078000000000,1,1\n", "date_format", "ns"),
        (TRADES_HEADER + "2401160930,1,1\n", "date_format", "%y%m%d%H%M"),
        ("ts;price;size\n2024-01-15 10:00;1.500;1\n", "decimal", ","),
        ("ts,price,size,bid,ask\n2024-01-15 10:00,2,5,1,3\n", "view", "trades"),
        ("Time (EST),price,size\n2024-01-15 10:00,1,1\n", "timezone", NEW_YORK),
        (b"symbol,ts,price,size\n\xe9,2024-01-15 10:00,1,1\n", "codepage", "cp1252"),
        ("Zeit,Kurs,Menge\n2024-01-15 10:00,1,1\n", "columns", "ts,price,size"),
    ],
)
def test_the_error_names_the_option_that_reads_the_file(text, option, value):
    path = put("a.csv", text)
    with pytest.raises(MissingOptionError) as raised:
        read_rows(path)
    assert raised.value.option == option
    assert read_rows(path, **{option: value}) == 1

    from_a_worker = pickle.loads(pickle.dumps(raised.value))
    assert (from_a_worker.option, str(from_a_worker)) == (option, str(raised.value))


def test_an_ambiguous_word_in_a_later_block_names_its_option_and_its_line(small_blocks):
    path = ticks_file("side,price,size", *["B,1,1"] * 600, "A,1,1")
    with pytest.raises(MissingOptionError, match="line 602, column 'side'") as raised:
        read_rows(path)
    assert raised.value.option == "view"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (BARS_HEADER + "2024-01-15,1,1,1,1,1\n2024-01-16,1,1,1,1,1\n", {"timeframe": "1m"}),
        (TRADES_HEADER + "2024-01-15 10:00,--timeframe,1\n", {}),
        (TRADES_HEADER + "2024-01-15 10:00,1,1\n", {"columns": "ts,-,size"}),
    ],
)
def test_a_wrong_option_or_a_bad_cell_is_not_a_missing_option(text, options):
    with pytest.raises(FormatError) as raised:
        read_rows(put("a.csv", text), **options)
    assert not isinstance(raised.value, MissingOptionError)
