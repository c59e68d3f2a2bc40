"""Has a second core parse and verify a backlog, ahead of the writer.

The writer never waits for the worker. It uses the results that have arrived, and computes the rest
itself. So a worker that is slow, stopped or dead costs only speed. One is enough, since the writer
has more left to do for each transaction than the worker has.
"""

import logging
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from queue import SimpleQueue

from irrmirror.replication import worker_process
from irrmirror.replication.batches import BATCH_BYTES, BATCH_COUNT
from irrmirror.replication.parsed import ParsedAhead
from irrmirror.replication.transaction import Transaction
from irrmirror.replication.worker_process import (
    LARGEST_TEXT,
    RepositoryRequest,
    Request,
    SubmitterRequest,
)
from irrmirror.rpsl.versions import Version
from irrmirror.sources.source import Source
from irrmirror.trust.certificates import Certificate
from irrmirror.trust.precomputed import Precomputed
from irrmirror.wire.events import Heartbeat, Transmission

logger = logging.getLogger(__name__)

LEAST_BACKLOG = 100  # fewer transactions are not worth a process
IDLE_SECONDS = 10.0  # after which the process ends
RETRY_SECONDS = 60.0  # after a process has failed
MOST_UNANSWERED = 4  # requests; beyond that, the worker has fallen behind and gets no more
MOST_KEY_CERT_BYTES = 8 << 20  # sent to one process; it is then replaced, which frees them
_LARGEST_KEY_CERT = 16 << 10


class Worker:
    """Starts the worker process when there is a backlog, and sends it work.

    Call its methods from one thread. The results appear in `precomputed` and `parsed`.
    """

    def __init__(self) -> None:
        self.precomputed = Precomputed()
        self.parsed = ParsedAhead()
        self._process: _Process | None = None
        self._retry_at = 0.0
        self._is_closed = False

    def read_ahead(
        self, queued: Sequence[Transmission | Heartbeat | None], sources: Mapping[str, Source]
    ) -> None:
        """Start to parse the next batch, and to verify its repository signatures."""
        transmissions = [
            message
            for message in queued[:BATCH_COUNT]
            if isinstance(message, Transmission) and len(message.payload) <= LARGEST_TEXT
        ]
        if process := self._process_for(len(transmissions)):
            strict = {name for name in sources if sources[name].settings.syntax == "strict"}
            keys = _keys_by_signer(sources)
            process.send(RepositoryRequest(transmissions, keys, strict, BATCH_BYTES))

    def verify_submitters(
        self, transactions: Sequence[Transaction], key_certs: Iterable[Version]
    ) -> None:
        """Start on the submitters' signatures, with the key-certs that are likely to be needed."""
        if len(transactions) < LEAST_BACKLOG:
            return
        signed = [
            (armor, body.signed_text)
            for body in (transaction.body for transaction in transactions)
            if body and len(body.signed_text) <= LARGEST_TEXT
            for armor in body.pgp_signatures
        ]
        if process := self._process_for(len(signed)):
            armors = [key_cert.certif for key_cert in key_certs]
            for transaction in transactions:  # a new key can be used in the same batch
                new = (record.obj for record in transaction.records)
                armors += [obj.block("certif") for obj in new if obj.class_name == "key-cert"]
            unsent = process.unsent_key_certs(armors)
            if len(unsent) > len(signed) // 2:
                # Reading new keys is so slow that the worker could not get ahead of the writer.
                # So it begins at the other end, and the two meet in the middle.
                signed.reverse()
            process.send(SubmitterRequest(signed, unsent))

    def close(self) -> None:
        """End the process, and start no other."""
        self._is_closed = True
        if process := self._process:
            process.stop()

    def _process_for(self, count: int) -> "_Process | None":
        """Return the process, started if need be, or None if the writer is to do this work."""
        if count < LEAST_BACKLOG or self._is_closed or _cores() < 2:
            return None
        if self._process and self._process.key_cert_bytes >= MOST_KEY_CERT_BYTES:
            self._process.stop()
        if self._process and self._process.has_ended:
            if self._process.has_failed:
                self._retry_at = time.monotonic() + RETRY_SECONDS
            self._process = None
        if self._process is None and time.monotonic() >= self._retry_at:
            try:
                self._process = _Process(self.precomputed, self.parsed)
            except (OSError, RuntimeError) as error:  # no room for a process or a thread
                logger.warning("the worker for backlogs cannot start: %s", error)
                self._retry_at = time.monotonic() + RETRY_SECONDS
        if self._process and self._process.unanswered < MOST_UNANSWERED:
            return self._process
        return None


class _Process:
    """One worker process, with a thread that writes to it and a thread that reads from it."""

    def __init__(self, precomputed: Precomputed, parsed: ParsedAhead) -> None:
        self.has_failed = False
        self.key_cert_bytes = 0
        self._precomputed = precomputed
        self._parsed = parsed
        self._key_certs: set[bytes] = set()
        self._requests: SimpleQueue[bytes | None] = SimpleQueue()
        self._sent = self._answered = 0  # each is counted by one thread
        self._is_stopped = False
        # A socket holds more than a pipe, so the process is not kept waiting for our threads.
        self._socket, theirs = socket.socketpair()
        program = f"from {worker_process.__name__} import main; main()"
        command = [sys.executable, "-P", "-c", program, str(IDLE_SECONDS)]
        with theirs:
            # In a session of its own, so that Ctrl-C and hang-ups reach only the node.
            self._popen = subprocess.Popen(
                command, stdin=theirs.fileno(), stdout=theirs.fileno(), start_new_session=True
            )
        self._reader = threading.Thread(target=self._read_results, daemon=True)
        self._reader.start()
        threading.Thread(target=self._write_requests, daemon=True).start()

    @property
    def unanswered(self) -> int:
        return self._sent - self._answered

    @property
    def has_ended(self) -> bool:
        return not self._reader.is_alive()

    def unsent_key_certs(self, armors: Iterable[bytes]) -> list[bytes]:
        """Return those that the process does not have and has room for, and count them as sent."""
        unsent = []
        for armor in armors:
            fits = len(armor) < _LARGEST_KEY_CERT and self.key_cert_bytes < MOST_KEY_CERT_BYTES
            if fits and armor not in self._key_certs:
                self._key_certs.add(armor)
                self.key_cert_bytes += len(armor)
                unsent.append(armor)
        return unsent

    def send(self, request: Request) -> None:
        """Queue a request. This never blocks."""
        self._sent += 1
        self._requests.put(worker_process.framed(request))

    def stop(self) -> None:
        """Kill the process, and wait a moment for its results to be cleared away."""
        self._is_stopped = True
        self._popen.kill()
        self._reader.join(1)

    def _write_requests(self) -> None:
        with suppress(OSError):  # the process has ended, which the reader deals with
            while request := self._requests.get():
                self._socket.sendall(request)

    def _read_results(self) -> None:
        """Keep the results until the process ends, and then free all that it has left."""
        try:
            with (
                suppress(EOFError, OSError, pickle.UnpicklingError),
                self._socket.makefile("rb", 1 << 18) as replies,
            ):
                while True:
                    if reply := pickle.load(replies):
                        self._precomputed.add(reply.results)
                        self._parsed.add(reply.transactions)
                    else:
                        self._answered += 1
        finally:
            self._clear_away()

    def _clear_away(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # which ends the process if nothing else has
        self._requests.put(None)
        self._precomputed.clear()
        self._parsed.clear()
        self._key_certs.clear()
        status = self._popen.wait()
        if (status or not self._answered) and not self._is_stopped:
            logger.warning("the worker for backlogs has failed (status %d)", status)
            self.has_failed = True
        self._socket.close()


def _keys_by_signer(sources: Mapping[str, Source]) -> dict[str, list[Certificate]]:
    """Return the keys that each repository and trusted countersigner was last known to have."""
    keys: dict[str, list[Certificate]] = {}
    for name, source in sources.items():
        for anchors in list(source.remembered_anchors.values()):
            forms = (form for anchor in anchors.values() for form in anchor.forms)
            keys.setdefault(name, []).extend(forms)
        for countersigner, certificates in source.trusted.items():
            keys.setdefault(countersigner, []).extend(certificates)
    return {name: list(dict.fromkeys(certificates)) for name, certificates in keys.items()}


def _cores() -> int:
    """Return how many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
