"""Tests a node's settings, keys, database, clock, sources and peers, running or not."""

import shutil
import socket
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

from irrmirror.check.results import Level, Result, judge_expiry, judge_status
from irrmirror.errors import IrrmirrorError
from irrmirror.net.client_tls import tls_context
from irrmirror.net.tls import expiry_of
from irrmirror.node.preflight import preflight
from irrmirror.reports.status import NodeStatus, SourceStatus
from irrmirror.rpsl.times import format_iso
from irrmirror.settings import PeerSettings, Settings
from irrmirror.sources.opening import open_database, open_signer
from irrmirror.status.node import node_status
from irrmirror.store import Connection, log, sources
from irrmirror.store.database import server_time
from irrmirror.wire.events import Request, Response
from irrmirror.wire.framing import Decoder
from irrmirror.wire.values import FramingError
from irrmirror.wire.writers import write

CLOCK_TOLERANCE = timedelta(seconds=30)  # beyond it, heartbeats are discarded
LOW_SPACE_BYTES, NO_SPACE_BYTES = 2 << 30, 200 << 20


class Checkup:
    """One run of all tests. Afterwards it has the node's `status`, if that could be read."""

    def __init__(self, settings: Settings, must_run: bool, timeout: float) -> None:
        self.status: NodeStatus | None = None
        self._settings = settings
        self._must_run = must_run
        self._timeout = timeout
        self._now = datetime.now(UTC)

    def run(self) -> list[Result]:
        results = []
        for subject, check in (
            ("settings", self._files),
            ("database", self._stored),
            ("peers", self._peers),
        ):
            try:
                for result in check():
                    results.append(result)  # one by one, to keep those before a failure
            except (IrrmirrorError, OSError) as error:
                results.append(Result(Level.CRITICAL, subject, str(error)))
        return results

    def _files(self) -> Iterator[Result]:
        preflight(self._settings)
        yield Result(
            Level.OK, "settings", f"{self._settings.path} and the files that it names are good"
        )
        for table, listener in self._settings.listeners.items():
            if listener.tls_cert:
                expires = expiry_of(listener.tls_cert, f"{table}.tls_cert")
                yield from judge_expiry(f"{table}.tls_cert", expires, self._now)

    def _stored(self) -> Iterator[Result]:
        with open_database(self._settings) as database, database.reading() as connection:
            yield Result(
                Level.OK, "database", "it is a standby" if database.is_standby else "it answers"
            )
            yield from self._clock(connection)
            self.status = status = node_status(connection, self._settings)
        if self._must_run and not status.node.running:
            yield Result(Level.CRITICAL, "node", "it is not running")
        yield from self._rpki_inputs()
        yield from self._space()
        if not database.is_standby:
            yield from self._own_key()
        for name, source_status in status.sources.items():
            yield from self._keys(name, source_status)
            yield from self._dependencies(name)
        yield from judge_status(status, self._now)

    def _rpki_inputs(self) -> Iterator[Result]:
        if not (rpki := self._settings.rpki):
            return
        for location in rpki.vrps:
            if "://" not in location and not Path(location).exists():
                yield Result(Level.WARNING, "rpki.vrps", f"{location} does not exist")
        if rpki.tals and "rsync" in rpki.transports and not shutil.which("rsync"):
            yield Result(Level.WARNING, "rpki.transports", "the rsync program is not installed")

    def _space(self) -> Iterator[Result]:
        if (folder := self._settings.node.state_dir).is_dir():
            free = shutil.disk_usage(folder).free
            level = Level.OK
            if free < LOW_SPACE_BYTES:
                level = Level.CRITICAL if free < NO_SPACE_BYTES else Level.WARNING
            yield Result(level, "disk", f"{free >> 20:,} MiB are free for {folder}")

    def _clock(self, connection: Connection) -> Iterator[Result]:
        """Compare our clock with the database's, and with the log. We ask no time server."""
        theirs, now, complaints = server_time(connection), datetime.now(UTC), []
        if abs(theirs - now) > CLOCK_TOLERANCE:
            complaints.append(f"the database says that it is {format_iso(theirs)}")
        for name in self._settings.sources:
            state = sources.read(connection, name)
            moved = log.last_moved(connection, state.id)
            for what, moment in (("was processed", moved), ("is dated", state.timestamp)):
                if moment and moment - now > CLOCK_TOLERANCE:
                    complaints.append(f"{name} {state.sequence} {what} {format_iso(moment)}")
        said = "; ".join([f"it is {format_iso(now)}", *complaints])
        yield Result(Level.WARNING if complaints else Level.OK, "clock", said)

    def _own_key(self) -> Iterator[Result]:
        try:
            signer = open_signer(self._settings)
        except IrrmirrorError as error:
            yield Result(Level.CRITICAL, "keys", str(error))
            return
        if signer:
            yield Result(Level.OK, "keys", "node.signing_key signs")
            if expires := signer.certificate.keys[0].expires:
                yield from judge_expiry("node.signing_key", expires, self._now)

    def _keys(self, name: str, status: SourceStatus) -> Iterator[Result]:
        source, trusted = self._settings.sources[name], status.trusted_keys
        own = self._settings.node.signing_key
        is_disowned = any(key.fingerprint == own and not key.is_trusted for key in status.keys)
        if source.authoritative and is_disowned:
            yield Result(Level.CRITICAL, "keys", f"{name} no longer trusts node.signing_key")
        kept = source.keep_classes
        if trusted and source.key_updates and kept and not {"repository", "key-cert"} <= set(kept):
            text = (
                f"{name} cannot follow a roll-over without repository and key-cert in keep_classes"
            )
            yield Result(Level.WARNING, "keys", text)

    def _dependencies(self, name: str) -> Iterator[Result]:
        settings = self._settings
        source = settings.sources[name]
        if source.is_ordinary or source.authorization not in ("rfc2725", "mnt-by"):
            return
        setting = "discovery" if name in settings.discovered else f"sources.{name}"
        if source.depends_on is None:
            text = f"it is not set, so {name} may depend on any repository; list them, or write []"
            yield Result(Level.WARNING, f"{setting}.depends_on", text)
        for missing in sorted(set(source.depends_on or ()) - settings.sources.keys()):
            text = f"{missing} is not a configured source, so what depends on it will wait"
            yield Result(Level.WARNING, f"{setting}.depends_on", text)

    def _peers(self) -> Iterator[Result]:
        peers = self._settings.peering.peers
        is_repository = any(source.authoritative for source in self._settings.sources.values())
        if is_repository and not (peers or self._settings.peering.listen):
            text = "it is not set and there are no peers, so no mirror hears of this repository"
            yield Result(Level.WARNING, "peering.listen", text)
        with ThreadPoolExecutor(16) as pool:
            faults = list(pool.map(self._fault_of, peers))
        for peer, fault in zip(peers, faults, strict=True):
            level = Level.OK
            if fault:
                level = Level.CRITICAL if all(faults) else Level.WARNING
            yield Result(level, "peers", f"{peer.address}: {fault or 'it answers'}")

    def _fault_of(self, peer: PeerSettings) -> str | None:
        """Ask for nothing, as a poll would, and see that the answer comes."""
        peering, address = self._settings.peering, peer.address
        try:
            with socket.create_connection((address.host, address.port), self._timeout) as plain:
                if not (peer.tls or peer.tls_ca):
                    return self._ask(plain)
                context = tls_context(peer.tls_ca)
                if peering.tls_cert:
                    context.load_cert_chain(peering.tls_cert, peering.tls_key)
                with context.wrap_socket(plain, server_hostname=address.host) as secure:
                    return self._ask(secure)
        except (OSError, FramingError, IrrmirrorError) as error:
            return getattr(error, "strerror", None) or str(error)

    def _ask(self, channel: socket.socket) -> str | None:
        name = next(iter(self._settings.sources), self._settings.node.name)
        channel.sendall(write(Request(name, 1, 0)))
        decoder, deadline = Decoder(), datetime.now(UTC) + timedelta(seconds=self._timeout)
        while datetime.now(UTC) < deadline:
            if not (data := channel.recv(1 << 16)):
                return "it hangs up; are we in its peering.allow?"
            decoder.feed(data)
            if any(isinstance(event, Response) for event in iter(decoder.next_event, None)):
                return None
        return "it does not answer"
