"""Keeps each cache's Session ID, serial and recent changes on disk, to outlast a restart."""

import hashlib
import json
import logging
import secrets
from contextlib import suppress
from pathlib import Path
from zlib import crc32

from irrmirror.durable import private_folder, replacing
from irrmirror.errors import IrrmirrorError
from irrmirror.rpki.payloads import Kind, Payloads
from irrmirror.rpki.pdus import HIGHEST_VERSION
from irrmirror.rpki.records import Records
from irrmirror.rtr.cache import Cache, Edition

logger = logging.getLogger(__name__)


class SessionFile:
    """The file that holds one cache: a CRC-32, a line of JSON, and the records of the VRPs.

    An edition is saved before any router sees it, so a serial never stands for two tables.
    """

    def __init__(self, state_dir: Path, content: object) -> None:
        self._state_dir = state_dir
        self._path = state_dir / "rtr" / hashlib.sha256(ascii(content).encode()).hexdigest()[:16]

    def restore(self) -> Cache:
        """Return the cache as it was, or else one with a new session."""
        with suppress(OSError, KeyError, TypeError, ValueError):
            data = self._path.read_bytes()
            if data[:4] == crc32(data[4:]).to_bytes(4):
                return _parse_cache(data[4:])
        return Cache(_new_session(self._state_dir))

    def save(self, session: int, edition: Edition) -> None:
        """Store an edition. If that fails, delete the file, so that a restart has a new session."""
        payloads = edition.payloads
        head = {
            "session": session,
            "serial": edition.serial,
            "ipv4_bytes": len(payloads.ipv4.data),
            "router_keys": [record.hex() for record in payloads.router_keys],
            "aspas": [record.hex() for record in payloads.aspas],
            "steps": [
                [(kind, record.hex(), is_added) for kind, record, is_added in step]
                for step in edition.steps
            ],
        }
        data = b"".join([json.dumps(head).encode(), b"\n", payloads.ipv4.data, payloads.ipv6.data])
        try:
            private_folder(self._path.parent)
            with replacing(self._path) as file:
                file.writelines([crc32(data).to_bytes(4), data])
        except (IrrmirrorError, OSError) as error:
            logger.warning("after a restart, routers will load the whole table: %s", error)
            with suppress(OSError):
                self._path.unlink()


def _parse_cache(data: bytes) -> Cache:
    line, _, records = data.partition(b"\n")
    head = json.loads(line)
    payloads = Payloads(
        Records(10, records[: head["ipv4_bytes"]]),
        Records(22, records[head["ipv4_bytes"] :]),
        tuple(map(bytes.fromhex, head["router_keys"])),
        tuple(map(bytes.fromhex, head["aspas"])),
    )
    steps = tuple(
        [(Kind(kind), bytes.fromhex(record), is_added) for kind, record, is_added in step]
        for step in head["steps"]
    )
    return Cache(head["session"], Edition(head["serial"], payloads, steps))


def _new_session(state_dir: Path) -> int:
    """Return a new Session ID. They are counted on disk, so that no recent one comes back."""
    path, last = private_folder(state_dir) / "rtr-session", secrets.randbits(16)
    with suppress(OSError, ValueError):
        last = int(path.read_text())
    session = (last + HIGHEST_VERSION + 1) % 2**16
    with replacing(path) as file:
        file.write(b"%d\n" % session)
    return session
