"""Sends one submission to a submit port, and reads the confirmations. It blocks."""

import socket
import ssl
import time
from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path

from irrmirror.errors import IrrmirrorError, TemporaryError, UsageError
from irrmirror.net.client_tls import pinned_context
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.objects import RpslObject
from irrmirror.settings import Address, Settings
from irrmirror.store.serve_lock import is_starting
from irrmirror.wire.submit import Confirmation, Submit, read_confirmation, write_submit
from irrmirror.wire.values import MAX_FRAME_BYTES

CONNECT_SECONDS, ANSWER_SECONDS = 20, 600
LAUNCH_SECONDS = 8  # for a node that has just been run to say that it is starting


@dataclass(frozen=True, slots=True)
class SubmitPort:
    """The address of a submit port, and how to connect to it."""

    address: Address
    tls: ssl.SSLContext | None = None
    state_dir: Path | None = None  # of a node on this machine, which is awaited while it starts

    def confirmations(self, submit: Submit) -> Iterator[tuple[Confirmation, RpslObject]]:
        """Send a submission, and yield each confirmation with the meta-object that it came in.

        Usually there is one. After `held` the final one follows, if the caller waits for it.
        """
        try:
            with self._connect() as connection, connection.makefile("rb") as stream:
                connection.settimeout(ANSWER_SECONDS)
                connection.sendall(write_submit(submit))
                while True:
                    meta = _next_meta_object(stream)
                    confirmation = read_confirmation(meta)
                    yield confirmation, meta
                    if confirmation.status != "held" or submit.dry_run:
                        return
                    connection.settimeout(None)
        except RpslError as error:
            raise IrrmirrorError(
                f"{self.address} gave an answer that makes no sense: {error}"
            ) from None
        except (OSError, EOFError) as error:
            raise TemporaryError(
                f"no answer from {self.address}: {getattr(error, 'strerror', None) or error}"
            ) from None

    def _connect(self) -> socket.socket:
        """Connect to the port. A node on this machine is given time to start."""
        host, port = self.address.host, self.address.port
        began = time.monotonic()
        while True:
            was_starting = self.state_dir is not None and is_starting(self.state_dir)
            try:
                connection = socket.create_connection((host, port), CONNECT_SECONDS)
                break
            except ConnectionRefusedError:
                timeout = ANSWER_SECONDS if was_starting else LAUNCH_SECONDS
                if self.state_dir is None or time.monotonic() - began > timeout:
                    raise
                time.sleep(0.2)
        return self._start_tls(connection, self.tls) if self.tls else connection

    def _start_tls(self, connection: socket.socket, tls: ssl.SSLContext) -> socket.socket:
        try:
            return tls.wrap_socket(connection, server_hostname=self.address.host)
        except ssl.SSLCertVerificationError:
            raise
        except OSError as error:
            if "ALERT" in str(error):  # it does speak TLS
                raise
            raise TemporaryError(
                f"{self.address} does not answer in TLS. If it is a plain port, leave out --tls; "
                "or else this address may be missing from its allow list"
            ) from None


def _next_meta_object(stream: BufferedIOBase) -> RpslObject:
    """Read one meta-object, up to the blank line that ends it."""
    text = bytearray()
    while len(text) < MAX_FRAME_BYTES:
        line = stream.readline(MAX_FRAME_BYTES)
        if not line:
            raise EOFError(
                "it closed the connection; is this address in its allow list, and does it want TLS?"
            )
        if line.strip():
            text += line
        elif text:
            return RpslObject(bytes(text))
    raise RpslError("it has no end")


def own_port(settings: Settings) -> SubmitPort:
    """Return the submit port of the node that these settings describe."""
    listener, state_dir = settings.submit, settings.node.state_dir
    if not listener.listen:
        raise UsageError("submit.listen: this node takes no submissions")
    address = listener.listen[0].on_this_machine()
    if listener.tls_cert is None:
        return SubmitPort(address, None, state_dir)
    context = pinned_context(listener.tls_cert, listener.tls_cert, listener.tls_key)
    return SubmitPort(address, context, state_dir)
