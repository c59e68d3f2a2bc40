"""Which keys speak for a repository: the state machine of RFC 5011, for OpenPGP keys.

The key set is what the `repository` object lists, and it is validated by each new transaction or
snapshot under a trusted key. The REVOKE bit is the key's own OpenPGP revocation.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any

from irrmirror.errors import IrrmirrorError
from irrmirror.trust.certificates import Certificate


class State(StrEnum):
    """The states of a key in RFC 5011 §4.2."""

    START = "Start"
    ADD_PEND = "AddPend"
    VALID = "Valid"
    MISSING = "Missing"
    REVOKED = "Revoked"
    REMOVED = "Removed"  # we still remember it, so that nothing can bring it back


class Basis(StrEnum):
    """On whose word a key is in its state."""

    SETTINGS = "settings"
    OPERATOR = "operator"
    REPOSITORY = "repository"
    ROOT = "root"


@dataclass(frozen=True, slots=True)
class Anchor:
    """One key of a repository, with its state and how it came to be in it."""

    certificate: Certificate
    state: State
    basis: Basis
    since: datetime  # by our own clock, as a thief can write any timestamp
    why: str = field(default="", compare=False)
    # The key as last listed under another key's signature. It can add a subkey or time to
    # `certificate`, and takes nothing away, or one stolen key could cripple the others.
    offered: Certificate | None = None
    vouchers: frozenset[str] = frozenset()  # of a pending key
    absent_since: datetime | None = None  # of a revoked key, from the list
    last_sequence: int = 0  # of a revoked key: the last transaction that it can have signed

    @property
    def fingerprint(self) -> str:
        return self.certificate.fingerprint

    @property
    def forms(self) -> tuple[Certificate, ...]:
        """The copies of the key to verify with: the accepted one, then any that is offered."""
        return (self.certificate, self.offered) if self.offered else (self.certificate,)

    @property
    def is_trusted(self) -> bool:
        return self.state in (State.VALID, State.MISSING)

    @property
    def is_revoked(self) -> bool:
        return self.state in (State.REVOKED, State.REMOVED)

    @property
    def is_distrusted(self) -> bool:
        return (self.state, self.basis) == (State.START, Basis.OPERATOR)

    def signs(self, sequence: int) -> bool:
        """Return whether the key may sign the transaction with this sequence number."""
        return self.is_trusted or (self.is_revoked and sequence <= self.last_sequence)


@dataclass(frozen=True, slots=True)
class Policy:
    """The hold-down times, and whether new keys are learned and promoted automatically."""

    add_hold_down: timedelta
    remove_hold_down: timedelta
    learns: bool  # NewKey
    promotes: bool  # AddTime


@dataclass
class TrustPoint:
    """One source's keys at one moment. Each step leaves what it changed in `events`."""

    anchors: dict[str, Anchor]
    policy: Policy
    now: datetime
    events: list[Anchor] = field(default_factory=list)

    def certificates(self, *states: State) -> tuple[Certificate, ...]:
        """Return every form of the keys that are in one of these states."""
        return tuple(form for anchor in self._in_state(*states) for form in anchor.forms)

    @property
    def trusted(self) -> tuple[Certificate, ...]:
        return self.certificates(State.VALID, State.MISSING)

    def signers_of(self, sequence: int) -> list[Certificate]:
        """Return the keys that may sign the transaction with this sequence number."""
        return [
            form
            for anchor in self.anchors.values()
            if anchor.signs(sequence)
            for form in anchor.forms
        ]

    def signs(self, fingerprint: str, sequence: int) -> bool:
        return fingerprint in self.anchors and self.anchors[fingerprint].signs(sequence)

    @property
    def is_deleted(self) -> bool:
        """Whether it has no key of its own left, so that only a superior can speak for it (§5)."""
        return all(
            anchor.basis is Basis.ROOT for anchor in self._in_state(State.VALID, State.MISSING)
        )

    def due(self, anchor: Anchor) -> datetime | None:
        """Return when a key's hold-down ends, or None if none is running."""
        if anchor.state is State.ADD_PEND:
            return anchor.since + self.policy.add_hold_down
        if anchor.state is State.REVOKED and anchor.absent_since:
            return anchor.absent_since + self.policy.remove_hold_down
        return None

    def configure(self, certificates: Collection[Certificate], sequence: int) -> None:
        """Trust the keys in the settings, and forget those that have left the settings.

        The settings overrule neither a revocation nor the operator's distrust.
        """
        for certificate in certificates:
            known = self.anchors.get(certificate.fingerprint)
            if certificate.is_compromised:
                self.revoke(certificate, sequence)
            elif not (known and (known.is_revoked or known.is_distrusted)):
                self._accept(certificate, Basis.SETTINGS, "it is in the settings")
        self._withdraw(Basis.SETTINGS, certificates, "it has left the settings")
        if not self.policy.learns:
            for anchor in self._in_state(State.ADD_PEND):
                self._forget(anchor, "key_updates is off")

    def trust(self, certificate: Certificate) -> None:
        """Trust a key at once, on the operator's word. A revoked key is refused."""
        known = self.anchors.get(certificate.fingerprint)
        if (known and known.is_revoked) or certificate.is_self_revoked:
            raise IrrmirrorError(f"key {certificate.fingerprint} is revoked, and stays so")
        self._accept(certificate, Basis.OPERATOR, "the operator trusts it")

    def distrust(self, certificate: Certificate) -> None:
        """Stop trusting a key, on the operator's word.

        Unlike a revocation, this holds only on this node and can be undone.
        """
        known = self.anchors.get(certificate.fingerprint)
        if known and known.is_revoked:  # not even for what it signed in its time
            self._put(replace(known, last_sequence=0, why="the operator distrusts it"))
        else:
            why = "the operator distrusts it"
            self._put(Anchor(certificate, State.START, Basis.OPERATOR, self.now, why))
        self._drop_unvouched(even_if_due=True)

    def revoke(self, certificate: Certificate, last_sequence: int) -> None:
        """Revoke a key at once and for good (RevBit, §2.1).

        The caller has verified the revocation. A key that was trusted still counts for transactions
        up to `last_sequence`.
        """
        known = self.anchors.get(certificate.fingerprint)
        why = "it has revoked itself"
        if known and known.is_revoked:
            self._put(
                replace(known, last_sequence=min(known.last_sequence, last_sequence), why=why)
            )
        elif known and known.is_trusted:
            self._move(known, State.REVOKED, why, last_sequence=last_sequence)
            self._drop_unvouched()
        else:  # §3 makes it invalid for good, though it never was valid
            self._put(Anchor(certificate, State.REVOKED, Basis.REPOSITORY, self.now, why))

    def observe(self, listed: Iterable[Certificate], validator: str, voucher: str | None) -> None:
        """Update the keys' states from a list that the key `validator` has signed.

        New keys begin their hold-down only if there is a `voucher`, and on that key's word.
        """
        present = {certificate.fingerprint: certificate for certificate in listed}
        for anchor in self._in_state(State.ADD_PEND):
            if anchor.fingerprint in present and self.policy.promotes and self._is_due(anchor):
                why = "it is still listed after its hold-down"  # AddTime
                self._move(anchor, State.VALID, why, vouchers=frozenset())
        # News of a revocation can overtake the key's last transactions. Those then only end
        # hold-downs that have run their course, as they would have done in their turn.
        if self.anchors[validator].is_trusted:
            for anchor in list(self.anchors.values()):
                if anchor.fingerprint not in present:
                    self._on_absent(anchor)
                elif anchor.state is not State.START:
                    self._on_present(anchor, present.pop(anchor.fingerprint), validator)
                elif anchor.is_distrusted:
                    del present[anchor.fingerprint]
            if voucher:
                for certificate in present.values():
                    self._on_new(certificate, voucher)

    def defer_to(self, listed: Collection[Certificate]) -> None:
        """Trust the keys that the superior lists, as long as the trust point is deleted (§5)."""
        wanted = listed if self.is_deleted else ()
        for certificate in wanted:
            known = self.anchors.get(certificate.fingerprint)
            if certificate.is_self_revoked:
                self.revoke(certificate, 0)
            elif not (known and (known.is_revoked or known.is_distrusted)):
                self._accept(certificate, Basis.ROOT, "the root repository lists it")
        self._withdraw(Basis.ROOT, wanted, "the root repository no longer speaks for it")

    def let_time_pass(self) -> None:
        """Move the revoked keys whose remove hold-down has ended to Removed."""
        for anchor in filter(self._is_due, self._in_state(State.REVOKED)):
            self._move(anchor, State.REMOVED, "it has long been off the list")  # RemTime

    def _on_new(self, certificate: Certificate, voucher: str) -> None:
        # §6.6: a key that chains to the superior does not become an anchor of its own.
        if self.policy.learns and not self.is_deleted:
            why, vouchers = f"it is listed under the key {voucher}", frozenset([voucher])
            new = Anchor(certificate, State.ADD_PEND, Basis.REPOSITORY, self.now, why)
            self._put(replace(new, vouchers=vouchers))  # NewKey

    def _on_present(self, anchor: Anchor, form: Certificate, validator: str) -> None:
        if anchor.is_revoked:
            if anchor.state is State.REVOKED:
                self._put(replace(anchor, absent_since=None, why="it is revoked, and listed again"))
        else:
            if form != anchor.certificate and self.policy.learns:
                merged = anchor.certificate.merged(form)
                if anchor.fingerprint == validator or merged == anchor.certificate:
                    anchor = replace(anchor, certificate=merged, offered=None)
                else:
                    anchor = replace(anchor, offered=merged)
                self._put(replace(anchor, why="its key-cert has changed"))
            if anchor.state is State.MISSING:
                self._move(anchor, State.VALID, "it is listed again")  # KeyPres

    def _on_absent(self, anchor: Anchor) -> None:
        """Handle a key that is not in the list (KeyRem)."""
        why = "it is not listed"
        if anchor.state is State.ADD_PEND:
            self._forget(anchor, why)
        elif anchor.state is State.VALID and anchor.basis is not Basis.ROOT:
            self._move(anchor, State.MISSING, why)
        elif anchor.state is State.REVOKED and not anchor.absent_since:
            self._put(replace(anchor, absent_since=self.now, why="it is revoked, and not listed"))

    def _accept(self, certificate: Certificate, basis: Basis, why: str) -> None:
        known = self.anchors.get(certificate.fingerprint)
        if known and known.is_trusted:
            merged = known.certificate.merged(certificate)
            self._put(replace(known, certificate=merged, basis=basis, why=why))
        else:
            self._put(Anchor(certificate, State.VALID, basis, self.now, why))

    def _withdraw(self, basis: Basis, kept: Iterable[Certificate], why: str) -> None:
        """Forget the keys that are trusted on this basis, apart from those in `kept`."""
        fingerprints = {certificate.fingerprint for certificate in kept}
        for anchor in self._in_state(State.VALID, State.MISSING):
            if anchor.basis is basis and anchor.fingerprint not in fingerprints:
                self._forget(anchor, why)
                self._drop_unvouched(even_if_due=True)

    def _drop_unvouched(self, even_if_due: bool = False) -> None:
        """Forget the pending keys for which no trusted key vouches any more (§2.2)."""
        trusted = {certificate.fingerprint for certificate in self.trusted}
        for anchor in self._in_state(State.ADD_PEND):
            if anchor.vouchers.isdisjoint(trusted) and (even_if_due or not self._is_due(anchor)):
                self._forget(anchor, "the key that vouched for it is no longer trusted")

    def _is_due(self, anchor: Anchor) -> bool:
        due = self.due(anchor)
        return due is not None and due <= self.now

    def _in_state(self, *states: State) -> list[Anchor]:
        return [anchor for anchor in self.anchors.values() if anchor.state in states]

    def _forget(self, anchor: Anchor, why: str) -> None:
        self._put(Anchor(anchor.certificate, State.START, Basis.REPOSITORY, self.now, why))

    def _move(self, anchor: Anchor, state: State, why: str, **changes: Any) -> None:
        self._put(replace(anchor, state=state, since=self.now, why=why, **changes))

    def _put(self, anchor: Anchor) -> None:
        if anchor != self.anchors.get(anchor.fingerprint):
            self.anchors[anchor.fingerprint] = anchor
            self.events.append(anchor)
