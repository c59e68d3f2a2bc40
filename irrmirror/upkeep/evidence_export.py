"""Packs a fork, or a transaction that failed, with all that it takes to check that offline."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

from irrmirror.errors import IrrmirrorError
from irrmirror.key_tracking.enrolment import rules_of
from irrmirror.lookup.transactions import has_secrets
from irrmirror.replication.dependencies import Moment, OtherRepositories, Wait
from irrmirror.replication.history import History
from irrmirror.replication.recheck import Checker
from irrmirror.replication.transaction import read_transaction
from irrmirror.rpsl.auth import masked
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.numbers import Span
from irrmirror.rpsl.versions import Version, View
from irrmirror.sources.source import Source
from irrmirror.sources.views import StoredView
from irrmirror.store import Connection, alarms, anchors, held, log, sources, summaries
from irrmirror.store.sources import SourceState
from irrmirror.upkeep.digest import digest_of, object_lines
from irrmirror.upkeep.evidence_check import Evidence, Known, StoredObject, as_text
from irrmirror.wire.envelope import open_envelope


class _RecordingView:
    """A view that remembers what it has shown."""

    def __init__(self, view: View) -> None:
        self.sequence = view.sequence
        self.shown: dict[ObjectId, Version] = {}
        self.activity: dict[str, datetime] = {}
        self._view = view

    def get(self, object_id: ObjectId) -> Version | None:
        version = self._view.get(object_id)
        if version:
            self.shown[version.id] = version
        return version

    def covering(self, class_name: str, span: Span) -> list[Version]:
        return list(self._noted(self._view.covering(class_name, span)))

    def within(self, class_name: str, span: Span) -> Iterable[Version]:
        return self._noted(self._view.within(class_name, span))

    def referring(self, references: Collection[str], /) -> Iterable[Version]:
        return self._noted(self._view.referring(references))

    def of_class(self, class_name: str) -> Iterable[Version]:
        return self._noted(self._view.of_class(class_name))

    def last_active(self, maintainer: str) -> datetime | None:
        if moment := self._view.last_active(maintainer):
            self.activity[maintainer] = moment
        return moment

    def _noted(self, consulted: Iterable[Version]) -> Iterator[Version]:
        for version in consulted:
            self.shown[version.id] = version
            yield version


class _RecordingRepositories(OtherRepositories):
    """The other repositories, each behind a view that remembers what it has shown."""

    def __init__(self, connection: Connection, configured: Mapping[str, Source]) -> None:
        super().__init__(connection, configured)
        self.seen: dict[str, tuple[Moment, _RecordingView]] = {}

    def moment(self, name: str, sequence: int) -> Moment:
        if name not in self.seen:
            moment = super().moment(name, sequence)
            self.seen[name] = moment, _RecordingView(moment.view)
        moment, view = self.seen[name]
        return replace(moment, view=view)


class EvidenceCollector:
    """Gathers evidence from the database. Password hashes go into it only `with_hashes`."""

    def __init__(
        self, connection: Connection, configured: Mapping[str, Source], with_hashes: bool
    ) -> None:
        self._connection = connection
        self._configured = configured
        self._with_hashes = with_hashes

    def collect(self, name: str, sequence: int) -> Evidence:
        """Return the evidence of a fork or a failure at a sequence number, or raise."""
        state = sources.read(self._connection, name)
        text, has_failed = self._our_transaction(state, sequence)
        forks = alarms.fork_texts(self._connection, state.id, sequence)
        texts = [text, *forks] if text else forks
        if len(texts) < 2 and not has_failed:
            raise IrrmirrorError(f"{name} {sequence} is neither a fork nor a failure that we have")
        if not all(map(self._may_show, texts)):
            raise IrrmirrorError(
                "it holds password hashes, and masking them would break its signature; "
                "--with-hashes writes it all the same"
            )
        rules = rules_of(self._configured[name].settings)
        rules |= {"trust": [], "keep_classes": None}
        if len(texts) > 1:
            known = {name: Known(keys=self._keys(state))}
        else:
            known = self._consulted(state, text, rules)
        return Evidence(
            kind="fork" if len(texts) > 1 else "failure",
            source=name,
            sequence=sequence,
            transactions=list(map(as_text, texts)),
            rules=rules,
            repositories=known,
        )

    def _our_transaction(self, state: SourceState, sequence: int) -> tuple[bytes, bool]:
        """Return the text that we have logged or hold under a number, and whether it failed."""
        if entry := log.read(self._connection, state.id, sequence):
            return entry.text, bool(entry.text) and not entry.passed
        if arrival := held.page(self._connection, state.id, sequence, 1, 1).get(sequence):
            return arrival.envelope.text, bool(state.halted) and sequence == state.sequence + 1
        return b"", False

    def _consulted(
        self, state: SourceState, text: bytes, rules: dict[str, Any]
    ) -> dict[str, Known]:
        """Judge a transaction once more, and return all that the rules look at, by repository."""
        source = self._configured[state.name]
        source = replace(source, settings=source.settings.model_copy(update=rules), trusted={})
        transaction = read_transaction(open_envelope(text), source.settings.syntax == "strict")
        at = transaction.envelope.label.sequence - 1
        own = _RecordingView(StoredView(self._connection, state, at))
        others = _RecordingRepositories(self._connection, self._configured)
        where = self._connection, state.id
        history = History.stored(*where, at, summaries.time_of_source(*where, at))
        history.carriers = summaries.carriers(*where, [transaction.submission or b""], at)
        verdict = Checker(source, own, others, history).verdict(transaction, is_seed=False)
        if isinstance(verdict, Wait) or verdict.passed:
            raise IrrmirrorError(f"by today's settings it does not fail: {verdict.reason}")
        known = {state.name: self._known(state, own, history.carriers.values())}
        known[state.name].time = history.time
        known[state.name].last_dependencies = history.last_dependencies
        known[state.name].carried_by = next(iter(history.carriers.values()), None)
        for name, (moment, view) in others.seen.items():
            hidden_at = moment.hidden_by and moment.hidden_by.timestamp
            facts: dict[str, object] = {
                "expire": moment.expire,
                "reached": moment.reached,
                "hidden_at": hidden_at,
            }
            facts["private_classes"] = others.private_classes(name)
            known[name] = self._known(others.state(name), view).model_copy(update=facts)
        return known

    def _known(
        self, state: SourceState, view: _RecordingView, replayed: Iterable[int] = ()
    ) -> Known:
        """Return the objects that a view has shown, with the transactions that wrote them."""
        numbers = {*replayed, *(version.sequence for version in view.shown.values())}
        entries = (log.read(self._connection, state.id, number) for number in sorted(numbers))
        private = self._configured[state.name].settings.private_classes
        digest, _ = digest_of(object_lines(self._connection, state.id, view.sequence, private))
        return Known(
            keys=self._keys(state),
            sequence=view.sequence,
            digest=digest,
            objects=[
                StoredObject(
                    text=as_text(
                        version.obj.text if self._with_hashes else masked(version.obj.text)
                    ),
                    version=version.sequence,
                    integrity=version.integrity,
                    is_doubtful=version.is_doubtful,
                )
                for version in view.shown.values()
            ],
            last_active=view.activity,
            transactions=[
                as_text(entry.text)
                for entry in entries
                if entry and entry.text and self._may_show(entry.text)
            ],
        )

    def _keys(self, state: SourceState) -> list[str]:
        """Return every form of every key that was ever trusted for a source, in ASCII armor."""
        events = anchors.history(self._connection, state.id)
        forms = (form for event in events if event.anchor.is_trusted for form in event.anchor.forms)
        return [form.armor for form in dict.fromkeys(forms)]

    def _may_show(self, text: bytes) -> bool:
        return self._with_hashes or not has_secrets(text)
