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
    return line.startswith("-") and "-g" in line.split()


class Nrtm3Server:
    def __init__(self, reactor: Reactor, service: ReplicationService) -> None:
        self._reactor = reactor
        self._service = service

    async def answer(self, line: str, is_allowed: bool) -> AsyncIterator[bytes]:
        """Piece by piece, each read from the log only when the last has been taken."""
        words = line.split()
        argument = upper("".join(words[words.index("-g") + 1 :][:1]))
        try:
            if not is_allowed:
                raise QueryError("Access denied")
            async for piece in self._changes(argument, "-k" in words):
                yield piece
        except QueryError as error:
            yield Reply.error(str(error), ripe=True).on_wire()

    async def _changes(self, argument: str, keeps_going: bool) -> AsyncIterator[bytes]:
        if (match := _RANGE.fullmatch(argument)) is None:
            raise QueryError(f"Invalid parameter: {quoted(argument)} is not SOURCE:3:FIRST-LAST")
        name, version, first = match[1], match[2], int(match[3])
        if version not in "13":
            raise QueryError(f"Invalid NRTM version: {version}")
        if name not in self._service.progress:
            raise QueryError(f"Unknown source: {quoted(name)}")
        state = await self._service.read(partial(self._state, name, first))
        last = state.serial if match[4] == "LAST" else int(match[4])
        _check_range(state, first, last, is_open_ended=match[4] == "LAST")
        keeps_going &= match[4] == "LAST"
        if first > last and not keeps_going:
            yield Reply.of(_NOTHING_NEW, ripe=True).on_wire()
            return
        yield f"%START Version: {version} {name} {first}-{last}\n\n".encode()
        probed = self._reactor.seconds()
        while first <= last or keeps_going:
            if first <= last:
                piece, first = await self._service.read(
                    partial(self._page, name, first, last, version == "3")
                )
                yield piece
            elif (last := self._service.progress[name].state.serial) < first:
                await self._service.news(_PROBE_SECONDS)
                if self._reactor.seconds() >= probed + _PROBE_SECONDS:
                    probed = self._reactor.seconds()
                    yield b"\n"  # by which we learn if the client has gone
        yield f"%END {name}\n\n\n".encode()

    def _state(self, name: str, first: int) -> SourceState:
        with self._service.replicator.database.reading() as connection:
            state = sources.read(connection, name)
            if end := serial_gaps.end_of_gap_around(connection, state.id, first - 1):
                raise QueryError(f"Serials {first} - {end + 1} do not exist")
        return state

    def _page(self, name: str, first: int, last: int, numbered: bool) -> tuple[bytes, int]:
        """Some changes, and the serial to go on from. Blocks."""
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
    return b"".join(
        b"%s%s\n\n%s\n\n"
        % (
            b"DEL" if each.deleted else b"ADD",
            b" %d" % each.serial if numbered else b"",
            as_served(each.text).rstrip(b"\n"),
        )
        for each in page
        if each.class_name not in withheld
    )
