"""Serves NRTMv3. It has no standard, so the wording is IRRd's, which every client knows."""

import re
from collections.abc import AsyncIterator, Collection
from functools import partial

from irrmirror.dialect.replies import Reply
from irrmirror.errors import quoted
from irrmirror.net.threads import Reactor
from irrmirror.query.errors import QueryError
from irrmirror.replication.service import ReplicationService
from irrmirror.rpsl.auth import as_served
from irrmirror.rpsl.keys import upper
from irrmirror.store import changes, serial_gaps, sources
from irrmirror.store.sources import SourceState

_RANGE = re.compile(r"([^:]+):([0-9]):([0-9]{1,18})-([0-9]{1,18}|LAST)")
_NOTHING_NEW = b"% Warning: there are no newer updates available"
_PROBE_SECONDS = 30


def is_for_mirrors(line: str) -> bool:
    """Whether a line on the whois port is an NRTMv3 request (`-g`) and not a query."""
    return line.startswith("-") and "-g" in line.split()


class Nrtm3Server:
    """Answers `-g SOURCE:3:FIRST-LAST` with the changes that have those serials."""

    def __init__(self, reactor: Reactor, service: ReplicationService) -> None:
        self._reactor = reactor
        self._service = service

    async def answer(self, line: str, is_allowed: bool) -> AsyncIterator[bytes]:
        """Yield the answer in pieces. Each is read only when the one before has been taken."""
        words = line.split()
        after_flag = words[words.index("-g") + 1 :]
        argument = upper(after_flag[0]) if after_flag else ""
        try:
            if not is_allowed:
                raise QueryError("Access denied")
            async for piece in self._changes(argument, "-k" in words):
                yield piece
        except QueryError as error:
            yield Reply.error(str(error), ripe=True).on_wire()

    async def _changes(self, argument: str, keeps_going: bool) -> AsyncIterator[bytes]:
        """Yield a range of changes. If it `keeps_going`, a range up to LAST never ends."""
        if (match := _RANGE.fullmatch(argument)) is None:
            raise QueryError(f"Invalid parameter: {quoted(argument)} is not SOURCE:3:FIRST-LAST")
        name, version, first = match[1], match[2], int(match[3])
        if version not in "13":
            raise QueryError(f"Invalid NRTM version: {version}")
        if name not in self._service.progress:
            raise QueryError(f"Unknown source: {quoted(name)}")
        state = await self._service.read(partial(self._read_state, name, first))
        is_open_ended = match[4] == "LAST"
        last = state.serial if is_open_ended else int(match[4])
        _check_range(state, first, last, is_open_ended)
        keeps_going = keeps_going and is_open_ended
        if first > last and not keeps_going:
            yield Reply.of(_NOTHING_NEW, ripe=True).on_wire()
            return
        yield f"%START Version: {version} {name} {first}-{last}\n\n".encode()
        probed_at = self._reactor.seconds()
        while first <= last or keeps_going:
            if first <= last:
                piece, first = await self._service.read(
                    partial(self._read_page, name, first, last, version == "3")
                )
                yield piece
                continue
            last = self._service.progress[name].state.serial
            if last < first:
                await self._service.news(_PROBE_SECONDS)
                if self._reactor.seconds() >= probed_at + _PROBE_SECONDS:
                    probed_at = self._reactor.seconds()
                    yield b"\n"  # by which we learn if the client has gone
        yield f"%END {name}\n\n\n".encode()

    def _read_state(self, name: str, first: int) -> SourceState:
        """Return the source's state. Raise if `first` is in a gap that a restore left. Blocks."""
        with self._service.replicator.database.reading() as connection:
            state = sources.read(connection, name)
            if end := serial_gaps.end_of_gap_around(connection, state.id, first - 1):
                raise QueryError(f"Serials {first} - {end + 1} do not exist")
        return state

    def _read_page(self, name: str, first: int, last: int, numbered: bool) -> tuple[bytes, int]:
        """Return the text of the next few changes, and the serial to go on from. Blocks."""
        replicator = self._service.replicator
        with replicator.database.reading() as connection:
            sources.hold_still(connection)
            state = sources.read(connection, name)
            _check_range(state, first, last, is_open_ended=False)
            page = changes.page(connection, state.id, first, last)
        text = _operations(page, replicator.sources[name].settings.private_classes, numbered)
        return text, (page[-1].serial if page else last) + 1


def _check_range(state: SourceState, first: int, last: int, is_open_ended: bool) -> None:
    if not state.started:
        raise QueryError(f"{state.name} has not been loaded yet")
    if first <= state.kept_after:
        raise QueryError(f"Serials {first} - {state.kept_after + 1} do not exist")
    if first > state.serial + 1 or last > state.serial:
        raise QueryError(f"Serials {state.serial} - {max(first, last)} do not exist")
    if first > last and not is_open_ended:
        raise QueryError(f"Start of the serial range ({first}) is beyond its end ({last})")


def _operations(page: list[changes.Changed], withheld: Collection[str], numbered: bool) -> bytes:
    """Return the changes as ADD and DEL operations. Only version 3 has them `numbered`."""
    operations = []
    for change in page:
        if change.class_name not in withheld:
            verb = b"DEL" if change.deleted else b"ADD"
            serial = b" %d" % change.serial if numbered else b""
            text = as_served(change.text).rstrip(b"\n")
            operations.append(b"%s%s\n\n%s\n\n" % (verb, serial, text))
    return b"".join(operations)
