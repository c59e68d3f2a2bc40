"""Keeps the transactions that the worker has parsed ahead, until the writer takes them.

Each is filed under its whole text, and is just what parsing that text here would give.
"""

from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

from irrmirror.replication.transaction import Transaction, read_transaction
from irrmirror.wire.envelope import Envelope, open_envelope

MOST_TRANSACTIONS = 1200  # the oldest are forgotten first; this is enough for two batches


class Parsed(NamedTuple):
    """A transaction, and whether it was parsed by the strict syntax."""

    transaction: Transaction
    strict: bool


class ParsedAhead:
    """The latest parsed transactions. One thread may add to them while another takes them."""

    def __init__(self) -> None:
        self._by_text: OrderedDict[bytes, Parsed] = OrderedDict()

    def add(self, transactions: Iterable[Parsed]) -> None:
        for parsed in transactions:
            self._by_text[parsed.transaction.envelope.text] = parsed
        while len(self._by_text) > MOST_TRANSACTIONS:
            self._by_text.popitem(last=False)

    def clear(self) -> None:
        self._by_text.clear()

    def open_envelope(self, text: bytes) -> Envelope:
        """Return a transaction's label and repository signatures, or raise RpslError."""
        parsed = self._by_text.get(text)
        return parsed.transaction.envelope if parsed else open_envelope(text)

    def read_transaction(self, envelope: Envelope, strict: bool) -> Transaction:
        """Return the parsed transaction in an envelope, and stop keeping it."""
        parsed = self._by_text.pop(envelope.text, None)
        if parsed and parsed.strict == strict and parsed.transaction.envelope == envelope:
            return parsed.transaction
        return read_transaction(envelope, strict)
