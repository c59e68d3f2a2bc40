"""The worker process: parses and verifies what the writer is about to need.

It reads requests on standard input, and writes replies on standard output. It knows no database
and decides nothing. It passes over whatever it cannot read or verify, and the writer then finds the
fault for itself. It imports little, so that it starts quickly.
"""

import gc
import os
import pickle
import select
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from irrmirror.errors import IrrmirrorError
from irrmirror.replication.parsed import Parsed
from irrmirror.replication.transaction import read_transaction
from irrmirror.trust import sequoia
from irrmirror.trust.certificates import Certificate, read_certificate
from irrmirror.trust.packets import key_ids
from irrmirror.trust.precomputed import Results, match_digest
from irrmirror.trust.signatures import Signature, read_signatures
from irrmirror.wire import transfer
from irrmirror.wire.envelope import Envelope, open_envelope
from irrmirror.wire.events import Transmission

# What is larger than this is left to the writer, so that requests and replies stay small.
LARGEST_TEXT = 16 << 10
_MOST_LINES = 250
_MOST_SIGNATURE_BYTES = 4 << 10

_MOST_KEY_CERTS_TRIED = 4  # anyone can append another's subkey to a key of their own
_MOST_COUNTERSIGNATURES_TRIED = 2
_SIGNATURES_PER_REPLY = 16  # few, so that the writer can use the first ones at once


class RepositoryRequest(NamedTuple):
    """Asks to parse queued transactions, and to verify their repository signatures."""

    transmissions: Sequence[Transmission]
    keys: Mapping[str, Sequence[Certificate]]  # by the name of the repository or countersigner
    strict_sources: Collection[str]
    most_bytes: int  # how much to unpack


class SubmitterRequest(NamedTuple):
    """Asks for the submitters' signatures of the transactions that are about to be judged."""

    signed: Sequence[tuple[bytes, bytes]]  # a signature's armor, and the text that it should cover
    key_certs: Sequence[bytes]  # the armor of those that this process has not been sent before


Request = RepositoryRequest | SubmitterRequest


class Reply(NamedTuple):
    """A part of the answer to a request."""

    results: Results
    transactions: list[Parsed]


class Precomputer:
    """Answers requests, and remembers the key-certs that came with them."""

    def __init__(self) -> None:
        self._results = Results()
        self._transactions: list[Parsed] = []
        self._key_certs: defaultdict[str, list[bytes]] = defaultdict(list)  # by key ID
        self._tried_key_certs: set[bytes] = set()

    def answer(self, request: Request) -> Iterator[Reply]:
        """Return the replies, which are computed as they are read. Key-certs are kept at once."""
        if isinstance(request, RepositoryRequest):
            return self._answer_for_repositories(request)
        self._learn(request.key_certs)
        return self._answer_for_submitters(request)

    def _answer_for_repositories(self, request: RepositoryRequest) -> Iterator[Reply]:
        for envelope in _envelopes(request):
            if self._verify_envelope(envelope, request.keys):  # a forgery's body is not read
                self._parse(envelope, envelope.label.source in request.strict_sources)
            yield from self._take_results(at_least=_SIGNATURES_PER_REPLY)
        yield from self._take_results(at_least=1)

    def _answer_for_submitters(self, request: SubmitterRequest) -> Iterator[Reply]:
        for armor, text in request.signed:
            for signature in self._read(armor, text):
                self._verify(signature, self._keys_for(signature), text)
            yield from self._take_results(at_least=_SIGNATURES_PER_REPLY)
        yield from self._take_results(at_least=1)

    def _take_results(self, at_least: int) -> Iterator[Reply]:
        if max(len(self._results.signatures), len(self._results.matches)) >= at_least:
            yield Reply(self._results, self._transactions)
            self._results, self._transactions = Results(), []

    def _parse(self, envelope: Envelope, strict: bool) -> None:
        text = envelope.text
        if len(text) <= LARGEST_TEXT and text.count(b"\n") <= _MOST_LINES:
            with suppress(IrrmirrorError):
                transaction = read_transaction(envelope, strict)
                # These two are cached when first read, and then travel with the rest.
                _ = envelope.digest, transaction.body and transaction.body.pgp_signatures
                self._transactions.append(Parsed(transaction, strict))

    def _verify_envelope(
        self, envelope: Envelope, keys: Mapping[str, Sequence[Certificate]]
    ) -> bool:
        """Verify a transaction's repository signatures. Return whether any of them is good."""
        matches_before = len(self._results.matches)
        trusted = [meta for meta in envelope.countersignatures if meta.repository in keys]
        for meta in (envelope.origin, *trusted[-_MOST_COUNTERSIGNATURES_TRIED:]):
            text = envelope.signed_by(meta)
            for signature in self._read(meta.armor, text):
                self._verify(signature, keys.get(meta.repository, ()), text)
        return len(self._results.matches) > matches_before

    def _learn(self, key_certs: Iterable[bytes]) -> None:
        """Index key-certs by their key IDs. Parsing one is slow, and waits until it is needed."""
        for armor in key_certs:
            for key_id in key_ids(armor):
                self._key_certs[key_id].append(armor)

    def _keys_for(self, signature: Signature) -> list[Certificate]:
        """Return the latest keys that claim a signature's key ID, and report the new ones."""
        certificates = []
        for armor in self._key_certs.get(signature.issuer_key_id, [])[-_MOST_KEY_CERTS_TRIED:]:
            with suppress(IrrmirrorError):
                certificates.append(read_certificate(armor))
                if armor not in self._tried_key_certs:
                    self._tried_key_certs.add(armor)
                    self._results.certificates[armor] = certificates[-1]
        return certificates

    def _read(self, armor: bytes, text: bytes) -> list[Signature]:
        """Parse and report the signatures in some armor. Return the first one, if there is any."""
        if len(armor) <= _MOST_SIGNATURE_BYTES:
            with suppress(IrrmirrorError):
                signatures = read_signatures(armor, len(text))
                if sum(len(signature.packet) for signature in signatures) <= _MOST_SIGNATURE_BYTES:
                    self._results.signatures[armor, len(text)] = signatures
                    return signatures[:1]
        return []

    def _verify(self, signature: Signature, keys: Iterable[Certificate], text: bytes) -> None:
        text = signature.signed_form(text)
        for key in keys:
            if key.key(signature.issuer) and sequoia.verifies(key.parsed, signature.parsed, text):
                self._results.matches.append(match_digest(key, signature, text))


def _envelopes(request: RepositoryRequest) -> Iterator[Envelope]:
    """Yield the readable transactions, each once. Bad gzip or the size limit ends them."""
    size, seen = 0, set()
    for transmission in request.transmissions:
        try:
            text = transfer.decode(transmission)
        except IrrmirrorError:
            return
        size += len(text)
        if size > request.most_bytes:
            return
        try:
            envelope = open_envelope(text)
        except IrrmirrorError:
            continue
        # Several peers may send the same backlog. A text that had to be trimmed is rare.
        if envelope.origin.armor not in seen and envelope.text == text:
            seen.add(envelope.origin.armor)
            yield envelope


def _serve(requests: BinaryIO, replies: BinaryIO, idle_seconds: float) -> None:
    """Answer requests until none comes for a while. A reply of None ends each answer.

    The newest request goes first, since the writer needs the submitters of the present batch
    before it needs the next batch.
    """

    def send(reply: Reply | None) -> None:
        pickle.dump(reply, replies)
        replies.flush()

    precomputer = Precomputer()
    answers: list[Iterator[Reply]] = []  # the unfinished ones, the newest last
    while True:
        if select.select([requests], [], [], 0 if answers else idle_seconds)[0]:
            request = _read_request(requests)
            # A new batch has begun, so the writer has done without the rest of these.
            while answers and isinstance(request, RepositoryRequest):
                answers.pop()
                send(None)
            answers.append(precomputer.answer(request))
        elif answers:
            reply = next(answers[-1], None)
            if reply is None:
                answers.pop()
            send(reply)
        else:
            return


def framed(request: Request) -> bytes:
    """Return a request as it is written to the process: its length, and then its pickle."""
    data = pickle.dumps(request)
    return len(data).to_bytes(8) + data


def _read_request(stream: BinaryIO) -> Request:
    size = int.from_bytes(_read_exactly(stream, 8))
    request: Request = pickle.loads(_read_exactly(stream, size))
    return request


def _read_exactly(stream: BinaryIO, size: int) -> bytes:
    data = bytearray()
    while len(data) < size:
        piece = stream.read(min(size - len(data), 1 << 18))
        if not piece:
            raise EOFError
        data += piece
    return bytes(data)


def main() -> None:
    """Serve the node. If it ends or is killed, our next read or write fails, and we end too."""
    gc.set_threshold(50_000, 20, 10)  # we make many objects and few cycles
    # Requests are not buffered, or `select` would miss one that has been read already.
    with open(0, "rb", buffering=0) as requests, suppress(EOFError, ConnectionError):
        _serve(requests, sys.stdout.buffer, idle_seconds=float(sys.argv[1]))
    os._exit(0)  # Python would try once more to flush a closed connection
