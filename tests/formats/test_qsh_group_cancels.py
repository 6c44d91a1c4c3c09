"""Quotes from an order log whose group cancels have no end-of-transaction flag."""

from collections import Counter
from dataclasses import replace

import pytest

from ingest.formats import FORMATS
from ingest.formats.qsh import reader
from tests.support.builders.qsh import ADD, BUY, CANCELED_GROUP, END, FLOW_START, SELL, ordlog
from tests.support.helpers import CORPUS, ingested, needs_corpus, put, rows, view_of

LOG = [
    (0, FLOW_START | ADD | BUY | END, 1, 100, 1),
    (1, ADD | BUY | END, 2, 200, 1),
    (1, ADD | BUY | END, 3, 300, 1),
    (1, ADD | BUY | END, 4, 400, 1),
    (1, CANCELED_GROUP | BUY, 4, 400, 1),  # a group of two
    (0, CANCELED_GROUP | BUY, 3, 300, 1),
    (1, CANCELED_GROUP | BUY, 2, 200, 1),  # a later group, and a transaction in the same millisecond
    (0, ADD | SELL | END, 5, 500, 1),
    (1, CANCELED_GROUP | SELL, 5, 500, 1),  # the end of the file
]


@pytest.mark.parametrize("batch_records", [1, 2, 5, 6, 1000])
def test_a_group_cancel_gives_one_quote_at_its_last_record(monkeypatch, batch_records):
    monkeypatch.setattr(reader, "BATCH_RECORDS", batch_records)
    quotes = view_of(put("a.qsh", ordlog(*LOG)), "quotes", "seq bid_price ask_price")
    assert quotes[3:] == [(3, 4, None), (5, 2, None), (6, 1, None), (7, 1, 5), (8, 1, None)]


def test_a_source_of_an_earlier_revision_is_read_again_and_keeps_its_records_and_their_files(monkeypatch):
    path = put("a.qsh", ordlog(*LOG))
    with monkeypatch.context() as earlier:
        earlier.setitem(FORMATS, "qsh", replace(FORMATS["qsh"], revision=2))
        lake = ingested(path)
    queries = ["FROM qsh_ordlog ORDER BY seq", "SELECT path FROM files WHERE table_name = 'qsh_ordlog'"]
    before = [rows(lake, query) for query in queries]
    assert lake.ingest(path).replaced == 1
    assert [rows(lake, query) for query in queries] == before
    assert lake.ingest(path).unchanged == 1


@needs_corpus
@pytest.mark.slow
def test_the_last_quote_is_the_top_of_the_book_whenever_the_exchanges_clock_moves_on():
    lake = ingested(CORPUS / "qsh/SNGR-12.18.2018-10-05.OrdLog.qsh")
    tops = {seq: top for seq, *top in rows(lake, "SELECT seq, bid_ticks, ask_ticks FROM qsh_ordlog_top")}
    records = """
        SELECT seq, is_flow_start, is_buy, price_ticks, CASE WHEN is_add THEN amount ELSE -amount END,
               ts IS DISTINCT FROM lead(ts) OVER (ORDER BY seq)
        FROM qsh_ordlog WHERE is_buy <> is_sell AND NOT is_non_system ORDER BY seq"""
    bids, asks = Counter(), Counter()
    quote = None
    for seq, restarts, is_bid, price, change, is_last_of_its_time in rows(lake, records):
        if restarts:
            bids, asks = Counter(), Counter()
        levels = bids if is_bid else asks
        levels[price] += change
        if not levels[price]:
            del levels[price]
        quote = tops.get(seq, quote)
        if is_last_of_its_time:
            assert quote == [max(bids, default=0), min(asks, default=0)], seq
