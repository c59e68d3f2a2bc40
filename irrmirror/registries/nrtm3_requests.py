"""Asks an NRTMv3 server for changes. An answer is read to its end before any of it is used."""

import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from irrmirror.registries.nrtm3_replies import (
    Failure,
    Nrtm3Error,
    TooWideError,
    Update,
    read_start,
    read_updates,
)
from irrmirror.rpsl.paragraphs import MAX_OBJECT_BYTES
from irrmirror.settings import Address

CONNECT_SECONDS, SILENCE_SECONDS = 15, 120
# What has come within these limits is used, and the rest is asked for again.
LONGEST_ANSWER_SECONDS, LARGEST_ANSWER_BYTES = 1800, 64 << 20


@dataclass
class Answer:
    """The updates that one request has brought, and what the server has said of its serials."""

    first: int  # the serial at which the server says that the answer starts
    reached: int  # every change up to this serial is in `updates`
    newest: int  # the highest serial that the server is known to have
    updates: list[Update] = field(default_factory=list)
    has_more: bool = False  # whether we should ask again at once
    error: Nrtm3Error | None = None  # why the answer broke off, if it did


def changes_after(server: Address, source: str, serial: int) -> Answer:
    """Ask a server for the changes after `serial`. Raise if it has no usable answer.

    If the server limits the range of a request, ask again for as much as it allows.
    """
    try:
        return _ask(server, source, serial, "LAST")
    except TooWideError as error:
        answer = _ask(server, source, serial, str(serial + max(1, error.most)))
        answer.has_more = answer.error is None and answer.reached > serial
        return answer


def _ask(server: Address, source: str, serial: int, last: str) -> Answer:
    try:
        connection = socket.create_connection((server.host, server.port), CONNECT_SECONDS)
        connection.settimeout(SILENCE_SECONDS)
        connection.sendall(f"-g {source}:3:{serial + 1}-{last}\n".encode())
    except OSError as error:
        raise Nrtm3Error(Failure.UNREACHABLE, f"{server}: {error.strerror or error}") from None
    with connection:
        return _read(_lines(connection), source, serial)


def _read(lines: Iterator[bytes], source: str, serial: int) -> Answer:
    """Parse an answer. If it breaks off, keep the updates that have arrived whole."""
    if (announced := read_start(lines, source, serial + 1)) is None:
        return Answer(serial + 1, serial, serial)
    answer, size = Answer(announced.first, serial, announced.last), 0
    try:
        for update in read_updates(lines, source, announced):
            if update.serial > serial:
                answer.updates.append(update)
                answer.reached = update.serial
                size += 100 + len(update.text)  # even a tiny update takes some memory
            if size >= LARGEST_ANSWER_BYTES:
                answer.has_more = True
                return answer
        answer.reached = announced.last
    except Nrtm3Error as error:
        if error.failure is Failure.DISORDERED:  # what came before may have left something out
            raise
        answer.error = error
    return answer


def _lines(connection: socket.socket) -> Iterator[bytes]:
    """Yield the lines that arrive, until the connection ends or fails, or time is up.

    A failure raises nothing here, because the parser can tell what is missing.
    """
    deadline, pending = time.monotonic() + LONGEST_ANSWER_SECONDS, bytearray()
    while time.monotonic() < deadline:
        try:
            data = connection.recv(1 << 18)
        except OSError:
            break
        if not data:
            break
        *whole_lines, rest = data.split(b"\n")
        for line in whole_lines:
            yield (bytes(pending) + line + b"\n") if pending else (line + b"\n")
            pending.clear()
        if len(pending) <= MAX_OBJECT_BYTES:
            pending += rest
    yield bytes(pending)
