"""Strangers write into an ordinary registry, whose changes a gateway signs and passes on."""

from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, rule

from faults.adversary.game import CHANCE, Game
from faults.adversary.oracle import identity
from tests.support.keys import key
from tests.support.registry import Repository, stamp
from tests.support.site import toml

GATEWAY, STRANGER = key("gateway"), key("c")
# Lines that would mean something in a transaction.
MISCHIEF = [
    "integrity: authorized\n",
    "integrity: no-auth # protected\n",
    "delete: gone\n",
    " \ntimestamp: 20990101 00:00:00 +00:00\n",
    "remarks: x\r\rroute: 0.0.0.0/0\rorigin: AS666\n",
    "remarks: x\0\n",
    "signature: clear-text-passwd MAINT-A\n",
    "auth-dependency: NOWHERE\n",
    "repository-signature: TEST\n",
    "override-objects: x\n",
]


class HostileUpstream(Game):
    @initialize()
    def set_up(self):
        self.test = Repository("TEST", signer=GATEWAY, time=self.now)
        table = toml("[sources.TEST]", {"gateway": True, "max_deleted_share": 1})
        self.gateway = self.sites.create(node=self.table.signing_as(GATEWAY), tables=table)
        self.objects = {"first": self.test.route()}
        self.gateway.load(*self.objects.values())
        self.gateway.ok("snapshot", "export", self.sites.folder / "export")
        self.mirror = self.sites.create(self.test, authorization="trust")
        self.mirror.ok("snapshot", "import", self.sites.folder / "export")

    @rule(chance=CHANCE, mischief=st.lists(st.sampled_from(MISCHIEF), max_size=2))
    def a_stranger_registers(self, chance, mischief):
        test = self.test
        text = chance.choice(
            [
                test.route(f"10.{chance.randrange(4)}.0.0/16", descr=stamp(self.now)),
                test.objects[2].replace(GATEWAY.name, STRANGER.name),
                test.key_cert(STRANGER, "MAINT-A"),
                test.key_cert(GATEWAY.with_forged_revocations(), "MAINT-A"),
                test.key_cert(STRANGER, "MAINT-A", name=GATEWAY.name),
            ]
        )
        self.tell(f"{identity(text)} is registered with {mischief}")
        self.objects[identity(text)] = text + "".join(mischief)
        self.clock.tick(86400 * chance.choice([0, 1, 15]))
        self.gateway.load(*self.objects.values())
        for number in range(self.mirror.counts("TEST")[0], self.gateway.counts("TEST")[0]):
            self.mirror.deliver(self.gateway.issued(number + 1, "TEST"))
            self.table.tally["transactions of a gateway"] += 1

    @invariant()
    def the_mirror_has_it_all_as_legacy_and_trusts_no_more(self):
        ours, theirs = (set(map(identity, e.objects())) for e in (self.gateway, self.mirror))
        self.require(ours == theirs, "a gateway's mirror has other objects", ours ^ theirs)
        self.require(self.mirror.counts("TEST")[1:] == (0, 0), "a gateway's mirror is stalled")
        levels = {level for (level,) in self.mirror.sql("SELECT integrity FROM versions")}
        self.require(levels == {"legacy"}, "unsigned data is above legacy", levels)
        keys = [(each["fingerprint"], each["state"]) for each in self.mirror.status("TEST")["keys"]]
        self.require(
            keys == [(GATEWAY.fingerprint, "Valid")], "a gateway's keys have changed", keys
        )
