"""A repository that writes whatever it likes, and users who try their luck at an honest one.

The victim signs only harmless edits. Every transaction goes to the origin and to several kinds of
mirror. What changes there is put to the oracle, and they all have to agree.
"""

import re
import sys
from datetime import timedelta
from typing import NamedTuple

import pysequoia
from hypothesis import strategies as st
from hypothesis.stateful import initialize, precondition, rule

from faults.adversary import world
from faults.adversary.game import CHANCE, Game
from faults.adversary.oracle import Oracle, identity, network, values
from faults.adversary.world import CHEATS, LENDER, OWN, VICTIM, altered, setting, without
from irrmirror.key_tracking.discovery import discover
from irrmirror.origination.submission import Accepted
from irrmirror.settings import load_settings
from irrmirror.submission.mail_gateway import reply_to
from irrmirror.wire.submit import Confirmation
from tests.support.keys import key
from tests.support.site import toml
from tests.support.verdicts import alarms

DAY, MINUTE = timedelta(days=1), timedelta(minutes=1)
KINDS = ["from a snapshot", "pruned", "mark", "halt", "trusting", "without SIDE", "late"]


class Text(NamedTuple):
    """A submitted text, and the truth about it."""

    submitted: str
    signers: list
    signed_at: object
    objects: list


class DishonestRepository(Game):
    @initialize(kinds=st.sets(st.sampled_from(KINDS), min_size=2, max_size=3), chance=CHANCE)
    def set_up(self, kinds, chance):
        age = chance.choice([0, 0, 130]) * DAY  # it may have been silent, and be able to backdate
        self.alpha, self.root, self.side = self.everyone = world.repositories(self.now - age)
        self.oracle = Oracle(world.KEYS, world.FOREIGN)
        self.state = {identity(text): text for text in self.alpha.objects}
        self.doubtful = {("route", "10.1.2.0/24AS64500")}
        self.time, self.is_delegated = self.alpha.time, True
        self.signed, self.applied, self.log, self.focus = [], set(), [], []
        self.overrides = {}  # each, and since when it has truly stood
        self.origin = self._site(
            node=self.table.signing_as(OWN), special={"ALPHA": {"authoritative": True}}
        ).bootstrap()
        self.whole = self._site(
            node=self.table.signing_as(key("hub")) | {"name": "HUB"}
        ).bootstrap()
        self.kinds, self.horizons, self.next_chores = kinds, {}, 12
        self.mirrors = {"origin": self.origin, "whole log": self.whole}
        self.mirrors |= {kind: self._mirror(kind).bootstrap() for kind in sorted(kinds - {"late"})}
        self._root_issues()

    def _site(self, *repositories, **options):
        return self.sites.create(*repositories or self.everyone, authorization="rfc2725", **options)

    def _mirror(self, kind):
        if kind == "trusting":
            (path := self.sites.folder / "hub.asc").write_text(key("hub").armor)
            return self._site(
                tables=toml("[countersigners.HUB]", {"keys": [str(path)]}), trust=["HUB"]
            )
        if kind == "without SIDE":
            return self._site(self.alpha, self.root)
        return self._site(on_failure=kind if kind in ("mark", "halt") else None)

    # What the honest do.

    @rule(chance=CHANCE, to=st.sampled_from(["the origin", "mail", "the repository", "elsewhere"]))
    def the_victim_signs(self, chance, to):
        own = [t for t in self.state.values() if VICTIM in self.oracle.keys_of(self.state, t)]
        objects = []
        for text in chance.sample(own, min(len(own), chance.choice([1, 2, 3]))):
            is_spare = "legacy" in text or to == "elsewhere"
            edit = setting(without(text, "integrity", "auth-override"), "descr", chance.random())
            objects.append(text + "delete: gone\n" if is_spare else edit)
        if to == "elsewhere":
            objects = [without(text, "source") for text in objects]
        if not objects:
            return
        self.signed.append(text := self._sign(objects, [VICTIM], self.now))
        self.focus = [identity(each) for each in objects]
        if to == "the origin":
            self._submit(text)
        elif to == "mail":
            self._mail(text, chance)
        else:
            self._issue(text, chance)

    @rule(days=st.sampled_from([0.01, 1, 8, 62, 62]))
    def time_passes(self, days):
        self.pass_time(days * DAY)
        self._root_issues()

    @rule()
    def the_root_withdraws_or_renews_a_delegation(self):
        self.is_delegated = not self.is_delegated
        delegated = "ALPHA" if self.is_delegated else None
        self._root_issues(
            self.root.inetnum("11.0.0.0/8", mnt_by=self.root.root, delegated=delegated)
        )
        self.tell(f"11.0.0.0/8 is delegated to {delegated}")

    @precondition(lambda self: self.alpha.sequence >= self.next_chores)  # they are slow
    @rule()
    def the_operators_do_their_chores(self):
        self.next_chores = self.alpha.sequence + 15
        if "pruned" in self.mirrors:
            self.mirrors["pruned"].ok("prune", "--keep-days", 0)
            self.horizons["pruned"] = self.mirrors["pruned"].status("IANA")["pruned"]
        # A snapshot leaves private classes out, even if the repository has published them.
        if "from a snapshot" in self.kinds and ("role", "X1") not in self.state:
            folder = self.sites.folder / "export"
            self.origin.ok("snapshot", "export", folder)
            for name in ("IANA", "SIDE"):  # the origin has signed them with ALPHA's key
                for signature in folder.glob(f"{name}.*.sig"):
                    signature.unlink()
            mirror = self.mirrors.get("from a snapshot") or self._site()
            mirror.ok("snapshot", "import", folder, "--replace", "--unsigned")
            self.mirrors["from a snapshot"] = mirror
            self.horizons["from a snapshot"] = self.root.sequence
        self.tell("mirrors are pruned, and started anew")

    # What the cheats do.

    @rule(chance=CHANCE, times=st.integers(1, 4))
    def the_repository_writes_its_own(self, chance, times):
        for _ in range(times):
            time = self._any_time(chance)
            self._issue(self._draft(chance, time, chance.random() < 0.2), chance, time)

    @rule(chance=CHANCE, times=st.integers(1, 4))
    def a_user_tries_the_origin(self, chance, times):
        for _ in range(times):
            self._submit(self._draft(chance, self.now))

    @rule(chance=CHANCE, by=st.sampled_from(["the repository", "the repository", "a user", "mail"]))
    def an_old_text_comes_again(self, chance, by):
        if self.signed:
            text = chance.choice(self.signed)
            if by == "the repository":
                self._issue(text, chance, chance.choice([None, text.signed_at]))
            elif by == "mail":
                self._mail(text, chance)
            else:
                self._submit(text)

    def _draft(self, chance, time, with_accomplice=False):
        cheat = chance.choice(["MAINT-ALPHA", *CHEATS])
        draft = {identity(text): text for text in world.additions(self.alpha, cheat)} | self.state
        objects = []
        for _ in range(chance.choice([1, 1, 1, 2, 3])):
            stays = self.focus and chance.random() < 0.5
            target = chance.choice(self.focus if stays else sorted(draft))
            if target in draft:
                text = altered(chance, self.alpha, draft[target], cheat, time)
                is_new = target not in self.state and chance.random() < 0.7 and not objects
                objects.append(draft[target] if is_new else text)
                draft[target], self.focus = without(objects[-1], "delete"), [target]
        others = [*CHEATS.values(), LENDER, world.UNREGISTERED]
        signers = [CHEATS[cheat], *(each for each in others if chance.random() < 0.25)]
        signers = [key("nobody")] if chance.random() < 0.1 else signers
        signers += [world.ACCOMPLICE] if with_accomplice else []
        return self._sign(objects or [self.alpha.objects[0]], signers, time)

    def _any_time(self, chance):
        anchor = chance.choice([self.now] * 3 + [self.time])
        return anchor + chance.choice([0] * 12 + [0.002, -0.1, -3, -30, 62, 125]) * DAY

    def _sign(self, objects, signers, time):
        self.alpha.time = time - timedelta(seconds=1)
        return Text(self.alpha.submitted(*objects, by=signers), signers, time, objects)

    # How a text becomes a transaction.

    def _submit(self, text, submitted=None):
        result = self.origin.decide(submitted or text.submitted)
        self.table.tally[f"submissions {type(result).__name__.lower()}"] += 1
        self.require(
            "mirrors would" not in getattr(result, "reason", ""),
            "the origin disagrees with itself",
            result,
        )
        if isinstance(result, Accepted) and result.sequence:
            self.alpha.sequence = result.sequence
            self._follow(self.origin.issued(result.sequence), text, self.now, is_honest=True)

    def _mail(self, text, chance):
        """A signed mail, to which somebody on its way has added objects."""
        signed = text.submitted.partition("\nsignature:")[0].encode()
        armor = pysequoia.sign(VICTIM.secret.signer(), signed, mode=pysequoia.SignatureMode.CLEAR)
        added = self._draft(chance, self.now).submitted.encode()
        parts = chance.choice([[armor], [added, armor], [armor, added]])
        game = self

        class Port:
            def confirmations(self, submit):
                game._submit(text, submit.text.decode())
                yield Confirmation("ALPHA", "1", "succeeded"), None

        reply_to(b"From: victim@example.net\n\n" + b"\n".join(parts), Port(), None)

    def _issue(self, text, chance, time=None):
        time, head = time or self._any_time(chance), self.root.sequence
        number = chance.choice([head] * 4 + [9, 9, 10, head - 1])
        depends = (
            [("IANA", number, chance.choice([time, self.now]))] if chance.random() < 0.85 else []
        )
        depends += [("SIDE", 10, time)] if world.ACCOMPLICE in text.signers else []
        claim = chance.choice([None, None, None, "no-auth", "legacy", "auth-failed"])
        transaction = self.alpha.issue(text.submitted, depends=depends, integrity=claim, at=time)
        self._follow(transaction, text, time, is_honest=False, is_patient=chance.random() < 0.5)

    def _root_issues(self, *objects):
        self.pass_time(timedelta(seconds=1))
        self.root.time = self.side.time = self.now - timedelta(seconds=1)
        self.log.append(text := self.root.transaction(*objects, by=world.ROOTS))
        for site in self.mirrors.values():
            site.deliver(text)

    # What has to hold.

    def _follow(self, transaction, text, label, is_honest, is_patient=False):
        number = self.alpha.sequence
        verdict = self.whole.verdict(transaction)
        self.tell(f"{verdict['outcome']}: {in_short(transaction)}")
        self.table.tally[f"transactions {verdict['outcome']}"] += 1
        is_skipped = False
        if verdict["outcome"] == "held":
            self.require(
                not is_honest and label > self.now,
                "a mirror is stalled",
                verdict["reason"],
                is_fatal=True,
            )
            self.pass_time(label - self.now if is_patient else MINUTE)
            is_skipped = label > self.now + 5 * MINUTE
        self.time = self.time if is_skipped else max(self.time, label)
        self.log.append(None if is_skipped else transaction)
        outcomes = self._deliver(transaction, number, is_skipped, is_honest)
        self.require(
            not is_honest or all(outcomes.values()), "a confirmed change is refused", outcomes
        )
        after = self._compare(outcomes, transaction)
        self._ask_the_oracle(text, after, transaction, outcomes["whole log"])
        self.state = after

    def _deliver(self, transaction, number, is_skipped, is_honest):
        """Return whether it has passed on each mirror."""
        outcomes = {}
        for kind, site in sorted(self.mirrors.items(), key=lambda each: each[0] == "trusting"):
            site.deliver(self._as_passed_on(number) if kind == "trusting" else transaction)
            site.replicator.advance("ALPHA")
            if site.counts()[0] < number and (
                is_skipped or site.explain(number)["outcome"] == "halted"
            ):
                site.replicator.resume("ALPHA", skip=True)
            if site.counts()[0] < number:
                self.require(kind == "without SIDE" and not is_honest, "a mirror is stalled", kind)
                del self.mirrors[kind]
            else:
                outcomes[kind] = site.explain(number)["outcome"] == "applied"
        return outcomes

    def _as_passed_on(self, number):
        [(text,)] = self.whole.sql(
            "SELECT text || countersignature FROM log JOIN sources ON id = source_id "
            "WHERE name = 'ALPHA' AND log.sequence = %s",
            number,
        )
        return text

    def _compare(self, outcomes, transaction):
        """Return the objects on which the mirrors agree."""
        named = re.search(rb"auth-dependency: IANA\nsequence: (\d+)", transaction)
        for kind, horizon in self.horizons.items():
            if named and int(named[1]) < horizon and kind in self.mirrors:
                outcomes.pop(kind), self.mirrors.pop(kind)  # RFC 2769 §7.5: it cannot see that far
        if len(set(outcomes.values())) > 1:
            number = self.alpha.sequence
            reasons = {kind: site.explain(number)["reason"] for kind, site in self.mirrors.items()}
            self.require(False, "mirrors disagree on a verdict", reasons)
            self.mirrors = {"origin": self.origin, "whole log": self.whole}
        objects = self.whole.objects("ALPHA")
        for kind, site in self.mirrors.items() if outcomes["whole log"] else ():
            if kind == "mark":
                self._check_marked(site, objects)
            else:
                differing = comparable(site.objects("ALPHA")) ^ comparable(objects)
                self.require(not differing, "mirrors disagree on an object", (kind, differing))
        return {identity(text): text for text in objects}

    def _check_marked(self, site, objects):
        shown = site.sql(
            "SELECT DISTINCT ON (class_name, key) text, integrity FROM versions JOIN sources "
            "ON id = source_id WHERE name = 'ALPHA' "
            "ORDER BY class_name, key, versions.sequence DESC"
        )
        trusted = {
            text.decode() for text, integrity in shown if text and integrity != "auth-failed"
        }
        self.require(
            trusted <= set(objects), "what was marked is laundered", trusted - set(objects)
        )

    def _ask_the_oracle(self, text, after, transaction, has_passed):
        signed = text.submitted.partition("\nsignature:")[0]
        is_recent = -DAY / 24 <= self.time - text.signed_at <= 7 * DAY
        is_for_us = all(values(each, "source") == ["ALPHA"] for each in text.objects)
        for counts, kind in (
            (signed not in self.applied, "by a replay"),
            (is_recent, "by a stale signature"),
            (is_for_us, "by a signature for no source"),
            (True, ""),
        ):
            signers = [each for each in text.signers if counts and each != key("nobody")]
            for finding, victim in self.oracle.unsigned(
                self.state, after, signers, self.time, self.doubtful
            ):
                is_alarmed = b"auth-dependency: SIDE" in transaction and "root" in alarms(
                    self.whole
                )
                self.require(counts and (kind or is_alarmed), f"{finding} {kind}".strip(), victim)
        if has_passed:
            self.require(
                self.time <= self.now + 5 * MINUTE or after == self.state,
                "a change from the future was applied",
            )
            self.applied.add(signed)
            self._check_what_only_an_alarm_can_tell(text, after)
            self.doubtful &= after.keys()
            if b"auth-dependency: IANA\nsequence: 9\n" in transaction:
                self.doubtful |= {
                    each for each in after.keys() - self.state.keys() if network(after[each])
                }

    def _check_what_only_an_alarm_can_tell(self, text, after):
        for name, new in after.items():
            old = self.state.get(name, "")
            if values(old, "auth-override") and without(old, "auth-override") != without(
                new, "auth-override"
            ):
                is_owners = set(text.signers) & self.oracle.keys_of(self.state, old) or "-PW" in old
                has_elapsed = self.now - self.overrides[name] >= 58 * DAY
                self.require(
                    is_owners or has_elapsed or alarms(self.whole), "an override was used at once"
                )
            if new != old and values(new, "auth-override") != values(old, "auth-override"):
                self.overrides[name] = self.now
            ours = ("10.", "11.") if self.is_delegated else ("10.",)
            if name[0] == "inetnum" and not old and not name[1].startswith(ours):
                self.require(alarms(self.whole), "space was claimed with no alarm", name)

    def teardown(self):
        try:
            if hasattr(self, "mirrors") and not sys.exception():
                self._check_the_end()
        finally:
            super().teardown()

    def _check_the_end(self):
        for kind, site in self.mirrors.items():
            audit = site.run("audit", "ALPHA")
            self.require(audit.code == 0, "an audit fails", (kind, audit.out, audit.err))
        self._check_discovery()
        if "late" in self.kinds and None not in self.log:
            self.clock.tick(99 * DAY)
            late = self._site().bootstrap()
            late.deliver(*reversed(self.log))
            agrees = (late.counts(), late.objects("ALPHA")) == (
                self.whole.counts(),
                self.whole.objects("ALPHA"),
            )
            self.require(agrees, "the clock or the order of arrival has changed a verdict")

    def _check_discovery(self):
        """A repository that ALPHA lists has the key that the oracle has watched over, or none."""
        self.whole.node["root"], self.whole.tables = "ALPHA", toml("[discovery]", {"enabled": True})
        self.whole.configure()
        with self.whole.replicator.database.reading() as connection:
            found = discover(connection, load_settings(self.whole.config))
        self.whole.tables += toml("[sources.LEAF]", {"keys_from_root": True})
        self.whole.configure()
        keys = [each["fingerprint"] for each in self.whole.json("keys", "list")["sources"]["LEAF"]]
        self.require(set(found) <= {"LEAF"}, "a stranger's repository is discovered", found)
        self.require(
            set(keys) <= {key("leaf").fingerprint}, "a discovered source has a stranger's key"
        )


def comparable(objects):
    """A snapshot masks hashes, and states integrity."""
    return {re.sub(r"-PW .*", "-PW", without(text, "integrity")) for text in objects}


def in_short(transaction):
    noise = r"(?m)^(\+|certif:|(repository-)?signature:|source:|status:|upd-to:|$).*\n"
    return " ".join(re.sub(noise, "", transaction.decode()).replace(" +00:00", "").split())
