"""What the fuzzer calls. Each target may refuse its input, and must otherwise keep a promise."""

import gzip
import tempfile
import time
from contextlib import closing, contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from types import SimpleNamespace

from irrmirror.errors import IrrmirrorError
from irrmirror.query.errors import NotReadyError
from irrmirror.query.members import read_set
from irrmirror.registries import nrtm3_replies, nrtm4_files
from irrmirror.replication.transaction import read_transaction
from irrmirror.rpki.fetching import documents
from irrmirror.rpki.inspection import Inspection
from irrmirror.rpki.objects.envelopes import Envelope
from irrmirror.rpki.objects.files import SIGNED_KINDS
from irrmirror.rpsl.auth import as_served
from irrmirror.rpsl.dump import Tally, read_dump
from irrmirror.rpsl.keys import parse_key
from irrmirror.rpsl.paragraphs import paragraphs
from irrmirror.snapshot.exporting import with_integrity
from irrmirror.store import rows
from irrmirror.whois.lines import LineDecoder
from irrmirror.wire import transfer
from irrmirror.wire.envelope import open_envelope
from irrmirror.wire.events import CommitResponse, Transmission, Unknown
from irrmirror.wire.framing import Decoder
from irrmirror.wire.submit import SubmitDecoder
from irrmirror.wire.writers import write
from tests.support.authorities import Ca
from tests.support.hosts import digest
from tests.support.peer import request, submission
from tests.support.registry import EPOCH, Repository, frame, heartbeat
from tests.support.site import Site
from tests.support.upstream import record, route, stream

_HEADER = nrtm4_files.file_header("delta", "TEST", "ca128382-78d9-41d1-8927-1ecef15275be", 2)


def _pieces(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def _events(decoder, pieces):
    found = []
    with suppress(IrrmirrorError):
        for piece in pieces:
            decoder.feed(piece)
            while (event := decoder.next_event()) is not None:
                found.append(event)
    return found


def rpsl(data):
    found = list(paragraphs([data]))
    assert found == list(paragraphs(_pieces(data, 61)))
    list(read_dump(found, "ALPHA", True, Tally(), []))
    for each in read_dump(found, "ALPHA", False, Tally(), []):
        assert parse_key(each.obj.class_name, each.key) == (each.key, each.span)
        rows.row(1, b"", 1, each, each.integrity)
        read_set(each.obj, each.integrity)
        exported = with_integrity(as_served(each.obj.text), "no-auth")
        (again,) = read_dump(paragraphs([exported]), "ALPHA", False, Tally(), [])
        assert (again.id, again.integrity) == (each.id, "no-auth")


def framing(data):
    events = _events(Decoder(), [data])
    assert events == _events(Decoder(), _pieces(data, 7))
    for event in (each for each in events if not isinstance(each, Unknown)):
        (again,) = _events(Decoder(), [write(event)])
        assert again == event or isinstance(event, CommitResponse)  # whose reason is escaped
        if isinstance(event, Transmission):
            with suppress(IrrmirrorError):
                transfer.decode(event)
    assert _events(SubmitDecoder(), [data]) == _events(SubmitDecoder(), _pieces(data, 7))


def transaction(data):
    try:
        envelope = open_envelope(data)
    except IrrmirrorError:
        return
    assert open_envelope(envelope.text).digest == envelope.digest
    for strict in (False, True):
        read_transaction(envelope, strict)


def nrtm(data):
    lines = iter([line + b"\n" for line in data.split(b"\n")])
    with suppress(IrrmirrorError):
        if announced := nrtm3_replies.read_start(lines, "TEST", 101):
            serials = [each.serial for each in nrtm3_replies.read_updates(lines, "TEST", announced)]
            assert serials == sorted(set(serials))
    with suppress(IrrmirrorError):
        nrtm4_files.read_notification(data)
    with suppress(IrrmirrorError), tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        list(nrtm4_files.read_records(Path(file.name), "delta.json", _HEADER))


def rpki(data):
    Inspection(time.time(), False).run("nameless", data, [], None)
    for kind in SIGNED_KINDS.values():  # a mutant hardly ever gets past the CMS wrapping whole
        with suppress(IrrmirrorError):
            kind.read(data)


def rrdp(data):
    def changes(kind, pieces):
        with suppress(IrrmirrorError):
            return list(documents.read_changes(kind, pieces, ("ab", 1), digest(data), 100))

    with suppress(IrrmirrorError):
        documents.read_notification([data])
    for kind in "snapshot", "delta":
        assert changes(kind, [data]) == changes(kind, _pieces(data, 7))


def _rpki_seeds():
    where = "https://localhost", "https://localhost/n.xml", "rsync://localhost/repo/"
    host = SimpleNamespace(
        files={}, **dict(zip(("origin", "notify", "module"), where, strict=True))
    )
    anchor = Ca("anchor", host)
    anchor.child("child", "10.0.0.0/8 2001:db8::/32 AS1-5", reconsidered=True)
    anchor.router("router", "AS1")
    signed = [anchor.roa("r", "10.0.0.0/8-24 ::/0 1"), anchor.aspa("a", 1, 2, 3)]
    signed.append(anchor.ghostbusters("noc"))
    anchor.revoked.append(99)
    anchor.issue()
    contents = (Envelope(each).content for each in [*signed, anchor.files["anchor.mft"]])
    return [*host.files.values(), *contents, anchor.tal()]


def _rrdp_seeds():
    head = 'xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id="ab" serial="1"'
    link = f'uri="rsync://localhost/repo/a.roa" hash="{"ab" * 32}"'
    bodies = {
        "notification": f'<snapshot {link}/><delta serial="1" {link}/>',
        "snapshot": '<publish uri="rsync://localhost/repo/a.roa">AAAA\nAA==</publish>',
        "delta": f"<publish {link}>AAAA</publish><withdraw {link}/>",
    }
    return [f'<?xml version="1.0"?><{name} {head}>{body}</{name}>' for name, body in bodies.items()]


@contextmanager
def whois(folder):
    with closing(Site(folder / "whois", None, [], tables="[sources.TEST]\n")) as node:
        sets = [
            record("as-set", "AS-A", members="AS64500, AS-A", mbrs_by_ref="ANY"),
            record("route-set", "RS-A", members="AS-A^+, 10.0.0.0/8^16-24, RS-A^-"),
        ]
        node.load(route(1), route("2001:db8::/32"), *sets)
        first = node.session()

        def target(data):
            session = type(first)(first.catalog, first.scope)
            for line in takewhile(bool, _events(LineDecoder(), [data, b"\n"])[:3]):
                with suppress(NotReadyError):
                    reply = session.answer(line)
                    assert reply.status != "error" or b"\n" not in reply.body
                    reply.on_wire()

        yield target


def seeds(name):
    alpha = Repository().allocate_everything()
    alpha.objects += [
        alpha.route(member_of="RS-A", changed="a@example.net 20260101", integrity="legacy"),
        alpha.route("2001:db8::/32", mnt_routes="MAINT-A {2001:db8::/32^+}"),
        alpha.object("route-set", "AS1:RS-A", members="10.0.0.0/8^9-12, AS1^-, RS-B"),
        alpha.aut_num(**{"import": "from AS1\n accept {10.0.0.0/8} # all"}),
    ]
    text = alpha.transaction(alpha.route(), by=["MAINT-PW"], depends=[("BETA", 3)])
    overriding = alpha.transaction(
        alpha.object("role", "NOC", nic_hdl="AUTO-1"),
        by=["MAINT-PW"],
        extra="\noverride-objects:\n\n" + alpha.object("role", "NOC", nic_hdl="N1-ALPHA"),
    )
    reference = {"version": 1, "url": "a.json", "hash": "ab" * 32}
    notification = _HEADER | {"type": "notification", "timestamp": "2026-01-05T12:00:00Z"}
    notification |= {"snapshot": reference, "deltas": [reference | {"version": 2}]}
    delta = nrtm4_files.record_text(_HEADER) + nrtm4_files.record_text({"action": "delete"})
    queries = (
        "!gAS64500|!6AS1|!iRS-A,1|!a4AS-A|!r10.0.1.0/24,L|!mroute,10.0.1.0/24AS64500|!oMAINT-T|"
        "!sTEST|!eAS-A|!j-*|!JTEST|!t30|!@7d|!@TEST:1|!@2026-01-05T12:00:00Z|-t route|AS64500|"
        "!fmin-integrity=legacy|-K -T route -s TEST -M 10.0.0.0/8|--at 1 -i origin AS64500"
    )
    found = {
        "rpsl": [*alpha.objects, "% banner\r\n\r\n" + "\n".join(alpha.objects[-2:]) + "# eof\n"],
        "framing": [
            frame(b"text\n") + frame(b"text\n", "gzip") + request(begin=1, end=2),
            heartbeat("ALPHA", 1, EPOCH) + request(kind="response"),
            b"commit-response: ALPHA\nsequence: 1\ncommit-status: error why\n\n",
            submission(alpha.route(), transaction_confirm_type="commit", response_auth_type="PGP"),
        ],
        "transaction": [text, overriding],
        "nrtm": [
            stream(101, 102, ("ADD", 101, route(1)), ("DEL", 102, route(1))),
            "%ERROR:401: invalid range: Not within 2-9\n",
            nrtm4_files.record_text(notification)[1:],
            delta,
            gzip.compress(delta),
        ],
        "whois": queries.split("|"),
        "rpki": _rpki_seeds(),
        "rrdp": _rrdp_seeds(),
    }[name]
    return [each if isinstance(each, bytes) else each.encode() for each in found]
