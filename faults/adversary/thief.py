"""A thief has a repository's key A, and its maintainer. The owner has the stand-by, B.

The thief wants a key of their own, C or D, to be trusted, or B not to be.
"""

from datetime import timedelta

from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, precondition, rule

from faults.adversary.game import CHANCE, Game
from tests.support.anchors import Rolling
from tests.support.registry import Repository

HOLD_DOWN = timedelta(days=30)
PLACES = st.sampled_from([0, 0, 0, -1, -2, 2, 5000])  # in its turn, as a fork, or early


class Thief(Game):
    @initialize()
    def set_up(self):
        self.alpha = alpha = Repository(time=self.now)
        alpha.objects[1:3] = [each.replace("MAINT-ALPHA", "MAINT-A") for each in alpha.objects[1:3]]
        self.site = self.sites.create(alpha).bootstrap()
        self.rolling = Rolling(self.site, alpha, self.clock).standing_by()
        self.first_theft = self.revoked_at = None

    def _send(self, objects, by, place=0, submitter=None):
        self.alpha.time, position = self.now, self.site.counts()[0]
        self.clock.tick(2)
        signer = self.rolling.key(by)
        submitted = self.alpha.submitted(*objects, by=submitter)
        self.site.deliver(self.alpha.issue(submitted, signer=signer, sequence=position + 1 + place))
        self.table.tally["transactions about keys"] += 1
        return self.site.counts()[0] > position

    @rule(chance=CHANCE, place=PLACES, by=st.sampled_from("AAAACD"))
    def the_thief_writes_the_keys(self, chance, place, by):
        listed = "".join(each for each in "ABCD" if chance.random() < 0.7)
        revoked = "A" if chance.random() < 0.25 else ""
        objects = self.rolling.objects(listed or "C", revoked)
        stand_by = self.rolling.key("B")
        forms = stand_by.with_forged_revocations(), stand_by.revoked(by=self.rolling.key("A"))
        for form in (*forms, self.rolling.key("C")):
            if chance.random() < 0.25:
                objects.append(self.alpha.key_cert(form, "MAINT-A", name=stand_by.name))
        self.first_theft = self.first_theft or self.now
        self.tell(
            f"{by} lists {listed} at {place:+}, revokes {revoked!r}, in {len(objects)} objects"
        )
        self._send(objects, by, place)

    @rule()
    def the_owner_goes_on(self):
        self.tell("the owner issues a transaction under B")
        self.require(
            self._send([self.alpha.route()], "B") or self._is_blocked(), "the stand-by is dead"
        )

    def _is_blocked(self):
        """Until it is revoked, the stolen key can take any number first."""
        return self.revoked_at is None and self.site.counts()[1] > 0

    @precondition(lambda self: self.revoked_at is None)
    @rule(place=st.sampled_from([0, 0, -1, -2, 2]), with_list=st.booleans(), passes=st.booleans())
    def the_owner_revokes(self, place, with_list, passes):
        """It does not pass if the thief has locked the owner out of the maintainer."""
        listing, *key_certs = self.rolling.objects("AB", revoked="A")
        self.tell(f"the owner revokes A at {place:+}, {with_list=}, {passes=}")
        objects = [listing, *key_certs] if with_list else key_certs[:1]
        self._send(objects, "B", place, submitter=None if passes else self.rolling.key("B"))
        self.revoked_at = self.now
        self.require(
            self.rolling.states["A"] in ("Revoked", "Removed"), "a revocation is not heeded"
        )

    @rule(days=st.sampled_from([1, 10, 31]))
    def time_passes(self, days):
        """The owner notices a theft in time."""
        is_exposed = self.first_theft and not self.revoked_at
        if not (is_exposed and self.now + timedelta(days=days + 1) > self.first_theft + HOLD_DOWN):
            self.pass_time(timedelta(days=days))

    @invariant()
    def only_the_owners_keys_are_trusted(self):
        states = self.rolling.states
        self.require(states["B"] in ("Valid", "Missing"), "the stand-by is dead", states)
        for state in map(states.get, "CD"):
            self.require(state not in ("Valid", "Missing"), "a thief's key is trusted", states)
            outlives_its_voucher = state == "AddPend" and states["A"] == "Revoked"
            self.require(not outlives_its_voucher, "the owner vouches for a thief's key", states)
