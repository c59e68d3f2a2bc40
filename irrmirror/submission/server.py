"""The submit port (RFC 2769 §7.1).

A connection reads submissions and hands each to the queue of its repository. The queue calls back
with a result, which the connection sends as a confirmation.
"""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.interfaces import IPushProducer
from zope.interface import implementer

from irrmirror.net.connections import Budget, GuardedConnection
from irrmirror.net.listeners import Host, ListenerSpec, client_of
from irrmirror.net.threads import Reactor
from irrmirror.origination.queue import SubmissionQueue
from irrmirror.origination.submission import Accepted, Held, Rejected, Result, Submission
from irrmirror.replication.service import ReplicationService
from irrmirror.settings import Settings
from irrmirror.submission.mail_reply import legacy_confirmation
from irrmirror.wire.events import CommitRequest
from irrmirror.wire.submit import Confirmation, Submit, SubmitDecoder, write_confirmation

MAX_UNDECIDED = 200  # of one connection
MAX_UNDECIDED_BYTES = 8 << 20
MAX_SUBMISSIONS = 100_000  # on one connection, since their identifiers have to be remembered
IDLE_SECONDS = 600

# Takes a transaction, the number of peers that have to confirm it, and a timeout in seconds.
# Returns None once they have confirmed it, or else the reason why they have not.
ConfirmCommit = Callable[[CommitRequest, int, float], Awaitable[str | None]]


@dataclass
class SubmitServer:
    """What all connections to the submit port share, including each repository's queue."""

    reactor: Reactor
    settings: Settings
    service: ReplicationService
    queues: Mapping[str, SubmissionQueue]
    confirm_commit: ConfirmCommit

    def listener_spec(self) -> ListenerSpec:
        """Describe the port to listen on, and set up the budget that its connections share."""
        self.budget = Budget(self.reactor, self.settings.submit.message_timeout)
        return ListenerSpec(
            "submit", "submissions", self.settings.submit, partial(_Connection, self)
        )

    def encode_confirmation(self, submit: Submit, confirmation: Confirmation) -> bytes:
        """Return a confirmation in the form that the submitter asked for.

        This blocks if the confirmation has to be signed.
        """
        signer, now = self.service.replicator.signer, datetime.now(UTC)
        sign = signer.sign if signer and submit.signed else None
        if submit.confirm == "legacy":
            return legacy_confirmation(confirmation, self.settings.mail, now, sign)
        return write_confirmation(confirmation, now, sign)


@implementer(IPushProducer)
class _Connection(GuardedConnection):
    """One client's connection: submissions come in, and confirmations go out.

    It registers as a producer so that Twisted says when the client stops reading. No more
    submissions are read until the client reads again.
    """

    def __init__(self, server: SubmitServer, host: Host, name: str) -> None:
        self._submit_decoder = SubmitDecoder()
        super().__init__(server.budget, name, self._submit_decoder)
        self._server = server
        self._client = client_of(host)
        self._identifiers: set[str] = set()
        self._held: set[int] = set()  # the id() of each Submit that is held
        self._refused: tuple[str, Submit] | None = None  # why, and which submission to tell
        self._send_lock = DeferredLock()  # signing takes time, and must not reorder answers
        self._client_is_reading = True
        self._idle_timer: Any = None

    def connectionMade(self) -> None:
        super().connectionMade()
        self.transport.registerProducer(self, streaming=True)
        self._idle_timer = self.reactor.callLater(IDLE_SECONDS, self._on_idle)

    def pauseProducing(self) -> None:
        self._client_is_reading = False

    def resumeProducing(self) -> None:
        self._client_is_reading = True
        self.read_events()

    def stopProducing(self) -> None:
        """Do nothing, since `on_closed` follows and cleans up."""

    def is_full(self) -> bool:
        """Return whether to stop reading submissions for now."""
        backlog = self.queued >= MAX_UNDECIDED or self.queued_bytes >= MAX_UNDECIDED_BYTES
        return bool(self._refused) or backlog or not self._client_is_reading or super().is_full()

    def on_closed(self, why: str) -> None:
        if self._idle_timer.active():
            self._idle_timer.cancel()

    def refuse(self, why: str) -> None:
        """Stop reading. Once the answers that are owed have been sent, say why and close."""
        if self.is_open and not self._refused:
            self._refused = why, self._submit_decoder.unfinished or Submit("UNKNOWN", "0")
            self._submit_decoder.discard()
            self.close_if_finished()

    def close_if_finished(self) -> None:
        """Close if no more input is to be read and no answer is owed.

        A submission that was refused or cut short gets an error first.
        """
        if self.is_open and not self.queued:
            if self._submit_decoder.unfinished and self.peer_has_finished:
                self._refused = self._refused or (
                    "it ends before its transaction-submit-end",
                    self._submit_decoder.unfinished,
                )
            if self._refused:
                why, submit = self._refused
                error = Confirmation(submit.source, submit.identifier, "error", why)
                self.send(write_confirmation(error, datetime.now(UTC), None))
                super().refuse(why)
        super().close_if_finished()

    def on_event(self, event: Submit) -> None:
        """Hand a complete submission to its repository's queue, or reject it at once."""
        self._idle_timer.reset(IDLE_SECONDS)
        self.enqueued(len(event.text))
        # The callback does not need the text, so it does not keep it in memory.
        on_result = partial(self._on_result, replace(event, text=b""), len(event.text))
        if fault := event.fault or self._reason_to_reject(event):
            self.reactor.callLater(0, on_result, Rejected(fault))
        else:
            submission = Submission(
                event.text, datetime.now(UTC), self._client, self.name, event.dry_run
            )
            self._identifiers.add(event.identifier)
            self._server.queues[event.source].submit(submission, on_result)

    def _reason_to_reject(self, submit: Submit) -> str | None:
        if submit.source not in self._server.queues:
            return f"this node is not the repository of {submit.source}"
        if submit.identifier in self._identifiers:
            return "that identifier has been used on this connection already"
        if len(self._identifiers) >= MAX_SUBMISSIONS:
            return f"the limit is {MAX_SUBMISSIONS} submissions on one connection"
        return None

    def _on_result(self, submit: Submit, size: int, result: Result) -> None:
        # A held submission gets two results. It stops counting as queued after the first, and
        # counts again until the second has been answered.
        if id(submit) in self._held:
            self._held.remove(id(submit))
            self.enqueued(size)
        elif isinstance(result, Held) and not submit.dry_run:
            self._held.add(id(submit))
        Deferred.fromCoroutine(self._answer(submit, size, result))

    async def _answer(self, submit: Submit, size: int, result: Result) -> None:
        """Send the kind of confirmation that the submitter asked for, if any."""
        try:
            confirmation = _confirmation(submit, result)
            if submit.confirm == "commit" and confirmation.sequence:
                confirmation = await self._wait_for_commit(confirmation, confirmation.sequence)
            if submit.confirm != "none" and self.is_open:
                await self._send_lock.run(
                    lambda: Deferred.fromCoroutine(self._send(submit, confirmation))
                )
        finally:
            self.dequeued(size)
            if self._refused:
                self.close_if_finished()

    async def _send(self, submit: Submit, confirmation: Confirmation) -> None:
        write = partial(self._server.encode_confirmation, submit, confirmation)
        self.send(await self._server.service.read(write) if submit.signed else write())

    async def _wait_for_commit(self, confirmation: Confirmation, sequence: int) -> Confirmation:
        """Wait for enough peers to confirm the transaction (RFC 2769 §6.3).

        Return the confirmation, changed to an error if they have not.
        """
        settings = self._server.service.replicator.sources[confirmation.source].settings
        if settings.commit_confirmations == 0:
            return confirmation
        request = CommitRequest(confirmation.source, sequence)
        failure = await self._server.confirm_commit(
            request, settings.commit_confirmations, settings.commit_timeout
        )
        if failure is None:
            return confirmation
        return replace(confirmation, status="error", reason=f"it is committed here, but {failure}")

    def _on_idle(self) -> None:
        if self._held or (self.queued and self._client_is_reading):
            self._idle_timer = self.reactor.callLater(IDLE_SECONDS, self._on_idle)
        else:
            self.close("it has been idle too long")


def _confirmation(submit: Submit, result: Result) -> Confirmation:
    with_status = partial(Confirmation, submit.source, submit.identifier)
    if isinstance(result, Held):
        return with_status("held", remarks=(result.reason,))
    details = result.details if submit.verbose else ()
    if isinstance(result, Accepted):
        return with_status(
            "succeeded", "", result.operations, result.sequence, result.notes + details
        )
    return with_status("error", result.reason, remarks=details)
