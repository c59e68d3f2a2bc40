"""A small RPKI over two hosts, and the faults that befall it."""

from contextlib import ExitStack

from tests.support.authorities import Ca
from tests.support.certificates import write_certificate
from tests.support.hosts import Host

HOSTED = {"10.1.0.0/16-24 64501", "2001:db8:1::/48-48 64501"}
DELEGATED = {"10.2.0.0/16-16 64502", "10.2.1.0/24-24 64503"}
ADDED = "10.2.2.0/24-24 64504"
ALL = HOSTED | DELEGATED


class Tree(ExitStack):
    """A registry's host has the anchor and `hosted`. `delegated` has a host of its own."""

    def __init__(self, folder, certificate=None):
        super().__init__()
        folder.mkdir(exist_ok=True)
        self.folder, self.hosts = folder, []
        self.certificate = certificate or write_certificate(folder / "tls.pem", "localhost")
        self.registry, self.own = self.new_host(), self.new_host()
        self.anchor = Ca("anchor", self.registry)
        self.hosted = self.anchor.child("hosted", "10.1.0.0/16 2001:db8:1::/48 AS64501")
        self.delegated = self.anchor.child("delegated", "10.2.0.0/16 AS64502-64510", self.own)
        self.hosted.roa("both", "10.1.0.0/16-24 2001:db8:1::/48 64501")
        self.delegated.roa("wide", "10.2.0.0/16 64502")
        self.delegated.roa("narrow", "10.2.1.0/24 64503")
        self.delegated.ghostbusters("noc")
        self.tal = folder / "test.tal"
        self.tal.write_text(self.anchor.tal())
        self.publish(self.anchor, self.hosted, self.delegated)

    def new_host(self):
        host = Host(self.folder / f"host{len(self.hosts)}", self.certificate)
        self.hosts.append(self.enter_context(host))
        return host

    def publish(self, *authorities, **options):
        for each in authorities:
            each.issue(**options)
        for host in self.hosts:
            host.publish()

    def settings(self, **more):
        local = {"private_networks": ["127.0.0.0/8"], "tls_ca": self.certificate}
        return {"tals": [str(self.tal)], "fallback_after": 0} | local | more

    def add_roa(self, **options):
        self.delegated.roa("added", "10.2.2.0/24 64504")
        self.delegated.issue(**options)


def healthy(tree):
    tree.add_roa()
    tree.publish()


def missing_file(tree):
    tree.add_roa()
    del tree.own.files[f"{tree.delegated.folder}wide.roa"]
    tree.publish()


def altered_file(tree):
    tree.add_roa()
    tree.own.files[f"{tree.delegated.folder}wide.roa"] += b"\0"
    tree.publish()


def replayed_manifest(tree):
    del tree.delegated.files["narrow.roa"]
    tree.delegated.number -= 2
    tree.publish(tree.delegated, since=-7200)


def stale_manifest(tree):
    tree.add_roa(since=-50, until=-10)
    tree.publish()


def both_down(tree):
    healthy(tree)
    tree.own.down = {"rrdp", "rsync"}


def rrdp_down(tree):
    healthy(tree)
    tree.own.down = {"rrdp"}


def wrong_delta_hash(tree):
    healthy(tree)
    tree.own.pages[tree.own.path_of("delta")] += b"\n"
    tree.own.down = {"rsync"}


def one_payload_twice_then_once(tree):
    tree.delegated.roa("again", "10.2.0.0/16 64502")
    del tree.delegated.files["wide.roa"]
    tree.publish(tree.delegated)


def bad_max_lengths(tree):
    tree.delegated.roa("short", "10.2.3.0/24-23 64504")
    tree.delegated.roa("long", "10.2.4.0/24-33 64504")
    tree.publish(tree.delegated)


def revoked_roa(tree):
    tree.delegated.roa("narrow", "10.2.1.0/24 64503")
    tree.delegated.revoked.append(tree.delegated.last_serial)
    tree.publish(tree.delegated)


def overclaiming_roa(tree):
    tree.delegated.roa("stolen", "10.1.0.0/16 64666")
    tree.publish(tree.delegated)


def key_rollover(tree):
    """RFC 6489: two instances of one CA share a folder, and the ROAs move to the new one."""
    old = tree.delegated
    new = tree.anchor.child("rolled", "10.2.0.0/16 AS64502-64510", tree.own, folder=old.folder)
    old.files.clear()
    new.roa("wide", "10.2.0.0/16 64502")
    new.roa("narrow", "10.2.1.0/24 64503")
    tree.publish(tree.anchor, old, new)


def endless_chain(tree, length=40):
    chain = [tree.delegated]
    for number in range(length):
        chain.append(chain[-1].child(f"level{number}"))
    chain[-1].roa("deep", "10.2.9.0/24 64509")
    tree.publish(*chain)


def loop(tree):
    below = tree.delegated.child("below")
    below.child("delegated", key=tree.delegated.key)
    tree.publish(tree.delegated, below)


def _spoil_rrdp(tree, spoil):
    healthy(tree)
    snapshot = tree.own.pages[tree.own.path_of("snapshot")]
    tree.own.reset()
    tree.own.serial, tree.own.down = 1, {"rsync"}
    body = snapshot.decode().split("\n", 1)[1].removesuffix("\n</snapshot>\n")
    tree.own.offer_snapshot(spoil(tree.own.document("snapshot", body)))


def trickled_bytes(tree):
    healthy(tree)
    head = b"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n"
    tree.own.pages["/notification.xml"] = lambda web: tree.own.trickle(web.wfile.write, head)
    tree.own.in_place_of_rsync = lambda peer: tree.own.trickle(peer.sendall, b"@RSYNCD: 30.0\n")


def oversized_xml(tree, size=3 << 20):
    _spoil_rrdp(tree, lambda xml: xml.replace(b"\n", b"\n" + b" " * size, 1))


def entities(tree):
    levels = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    doctype = f'<!DOCTYPE snapshot [<!ENTITY e0 "AAAA">{levels}]>'.encode()
    bomb = f'<publish uri="{tree.own.module}bomb.roa">&e9;</publish></snapshot>'.encode()
    _spoil_rrdp(tree, lambda xml: doctype + xml.replace(b"</snapshot>", bomb))


def path_with_dots(tree):
    escape = f'<publish uri="{tree.own.module}../../escaped.roa">AAAA</publish></snapshot>'
    _spoil_rrdp(tree, lambda xml: xml.replace(b"</snapshot>", escape.encode()))


def certificate_with_dots(tree):
    tree.delegated.child("escaping", folder=f"{tree.own.module}../../escaped/")
    tree.publish(tree.delegated)


# Each befalls a tree that has been validated once: the VRPs after it, and what is said of it.
FAULTS = {
    healthy: (ALL | {ADDED}, None),
    missing_file: (ALL, "wide.roa is on its manifest, but missing"),
    altered_file: (ALL, "wide.roa does not have the hash"),
    replayed_manifest: (ALL, "it is a replay"),
    stale_manifest: (ALL, "it is stale"),
    both_down: (ALL, '"state": "failing"'),
    rrdp_down: (ALL | {ADDED}, "HTTP status 503"),
    wrong_delta_hash: (ALL | {ADDED}, "its delta does not have the hash"),
    one_payload_twice_then_once: (ALL, None),
    bad_max_lengths: (ALL, "the maxLength of 10.2.4.0/24 is not from 24 to 32"),
    revoked_roa: (ALL - {"10.2.1.0/24-24 64503"}, "has revoked it"),
    overclaiming_roa: (ALL, "it claims 10.1.0.0/16"),
    key_rollover: (ALL, None),
    endless_chain: (ALL, "more than 32 CAs below"),
    loop: (ALL, "makes a loop"),
    trickled_bytes: (ALL, "rsync: it has taken more than"),
    oversized_xml: (ALL, "a file of more than 2,000,000 bytes"),
    entities: (ALL, "has a DOCTYPE"),
    path_with_dots: (ALL, "publishes in a forbidden place"),
    certificate_with_dots: (ALL, "has a path with '..'"),
}
ONLY_OF_RRDP = rrdp_down, wrong_delta_hash, oversized_xml, entities, path_with_dots
