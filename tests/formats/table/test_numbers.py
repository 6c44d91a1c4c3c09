"""How a table's prices and sizes are parsed, and how its decimal mark is inferred."""

import random
from decimal import Decimal

import pytest

from ingest import ReadOptions
from tests.support.builders.table import TRADES_HEADER
from tests.support.helpers import failure, put, view_of


def test_a_price_is_the_double_nearest_its_text():
    generator = random.Random(1)
    prices = [
        str(Decimal(generator.randrange(10**20)).scaleb(-generator.randrange(1, 20))) for _ in range(2000)
    ]
    text = "ts;price;size\n" + "".join(f"2024-01-15 10:00;{price};1\n" for price in prices)
    for spelled in (text, text.replace(".", ","), text.replace(";1\n", " €;1\n")):
        assert view_of(put("a.csv", spelled), "trades", "price") == [(float(price),) for price in prices]


@pytest.mark.parametrize(("last", "size"), [("1,5", 1500), ("1.5", 1.5)])
def test_the_last_row_can_settle_the_decimal_mark(last, size, small_blocks):
    text = "ts;price;size\n" + "2024-01-15 10:00;10;1.500\n" * 600
    assert "line 2, column 'size': '1.500' may" in failure(put("a.csv", text))
    assert "--decimal" in failure("a.csv")
    assert view_of("a.csv", "trades", "size", ReadOptions(decimal=","))[0] == (1500,)
    assert view_of(put("a.csv", f"{text}2024-01-15 10:00;{last};1\n"), "trades", "size")[0] == (size,)


def test_where_commas_separate_a_dot_is_a_point_and_a_size_has_thousands():
    assert view_of(put("a.csv", TRADES_HEADER + "2024-01-15 10:00,148.123,1"), "trades", "price") == [
        (148.123,)
    ]
    assert view_of(put("a.csv", TRADES_HEADER + '2024-01-15 10:00,148,"1,500"'), "trades", "size") == [
        (1500,)
    ]
    assert "--decimal" in failure(put("a.csv", TRADES_HEADER + '2024-01-15 10:00,"1,085",1'))
