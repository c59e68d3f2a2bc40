"""Single files, from CAs of our own."""

import base64
import random
import time
from types import SimpleNamespace

import pytest
from asn1crypto import parser
from cryptography.hazmat.primitives.asymmetric import ec
from hypothesis import given
from hypothesis import strategies as st

from irrmirror.rpki.inspection import Inspection
from irrmirror.rpki.objects.der import Invalid
from irrmirror.rpki.objects.resources import Resources
from irrmirror.rpki.objects.tals import read_tal
from irrmirror.rpki.objects.uris import Uri, UriError
from tests.support import authorities
from tests.support.authorities import VCARD, Ca, integer, roa_content, sequence, tagged

ROA = "10.1.0.0/16 64500"


@pytest.fixture
def ca():
    origin = "https://rrdp.example.net"
    host = SimpleNamespace(
        module="rsync://example.net/repo/", notify=f"{origin}/n.xml", origin=origin, files={}
    )
    return Ca("top", host, resources="10.0.0.0/8 ::/0 AS64000-66000")


def inspected(ca, name, data=None, crl=None):
    found = Inspection(time.time(), False)
    found.run(name, ca.files[name] if data is None else data, [ca.certificate], crl)
    return found


def one_of_each(ca):
    ca.roa("a", "10.1.0.0/16-24 2001:db8::/32 64500")
    ca.aspa("a", 64500, 1, 2)
    ca.ghostbusters("noc")
    ca.router("router", "AS64500-64501")
    ca.child("child", "10.2.0.0/16 AS64500")
    ca.issue()
    return ca.files


def test_each_kind_is_read_whatever_its_name(ca):
    found = {name: inspected(ca, "download", data) for name, data in one_of_each(ca).items()}
    assert [each.fault for each in found.values()] == [None] * 7
    assert found["a.roa"].fields["vrps"] == ["10.1.0.0/16-24 AS64500", "2001:db8::/32-32 AS64500"]
    assert found["a.asa"].fields["providers"] == ["AS1", "AS2"]
    assert found["noc.gbr"].fields["contact"] == "noc, noc@example.net"
    assert found["router.cer"].kind == "router certificate"
    assert len(found["top.mft"].fields["files"]) == 6


REFUSED = {
    "inherits addresses": lambda ca: ca.roa("x", ROA, "inherit"),
    "has AS resources": lambda ca: ca.roa("x", ROA, "10.1.0.0/16 AS64500"),
    "not within its EE": lambda ca: ca.roa("x", ROA, "10.1.0.0/17"),
    "IPv4-mapped": lambda ca: ca.roa("x", "::ffff:a00:0/104 1"),
    "no prefixes": lambda ca: ca.sign("x.roa", roa_content("1"), "10.0.0.0/8"),
    "number is out of range": lambda ca: ca.roa("x", "10.1.0.0/16 4294967296"),
    "version is not 0": lambda ca: ca.sign(
        "x.roa", sequence(tagged(0, integer(1)), roa_content(ROA)[2:]), "10.0.0.0/8"
    ),
    "family twice": lambda ca: ca.sign(
        "x.roa", roa_content("10.0.0.0/8 ::/0 1").replace(b"\4\2\0\2", b"\4\2\0\1"), "10.0.0.0/8"
    ),
    "not combined": lambda ca: ca.roa("x", "10.0.0.0/16 10.1.0.0/16 1"),
    "it expired": lambda ca: ca.roa("x", ROA, until=-5),
    "not valid before": lambda ca: ca.roa("x", ROA, since=500),
    "not a PrintableString": lambda ca: ca.roa("x", ROA, utf8=True),
    "it claims 11.0.0.0/8": lambda ca: ca.roa("x", "11.0.0.0/8 1"),
    "not of version 1": lambda ca: ca.aspa("x", 64500, 1, version=0),
    "no providers": lambda ca: ca.aspa("x", 64500),
    "unsorted": lambda ca: ca.aspa("x", 64500, 2, 1),
    "repeat": lambda ca: ca.aspa("x", 64500, 1, 1),
    "its own provider": lambda ca: ca.aspa("x", 64500, 64500),
    "AS0 beside": lambda ca: ca.aspa("x", 64500, 0, 1),
    "a provider is out of range": lambda ca: ca.aspa("x", 64500, 2**32),
    "customer's AS number is out": lambda ca: ca.aspa("x", 0, 1),
    "exactly the customer": lambda ca: ca.aspa("x", 64500, 1, resources="AS64500-64501"),
    "has IP resources": lambda ca: ca.aspa("x", 64500, 1, resources="10.0.0.0/8 AS64500"),
    "forbidden line": lambda ca: ca.ghostbusters("x", VCARD.replace("EMAIL", "PHOTO")),
    "get in touch": lambda ca: ca.ghostbusters("x", VCARD.replace("EMAIL", "ORG")),
    "vCard is longer": lambda ca: ca.ghostbusters("x", VCARD.replace("FN:", "FN:" + "x" * 20_000)),
    "P-256": lambda ca: ca.router("x", "AS64500", ec.generate_private_key(ec.SECP384R1())),
    "does not say BGPsec": lambda ca: ca.router("x", "AS64500", purpose="3.1"),
    "SIA extension must not": lambda ca: ca.router("x", "AS64500", sia="rsync://a/b/c"),
    "IP resources extension must not": lambda ca: ca.router("x", "10.0.0.0/8 AS64500"),
    "more than 1024 AS numbers": lambda ca: ca.router("x", "AS64000-66000"),
    "neither IP nor AS": lambda ca: ca.child("x", ""),
    "one AS number as a range": lambda ca: ca.child("x", "AS64500-64500"),
    "is unusable": lambda ca: ca.child("x", folder="rsync://-e sh/repo/"),
    "do not go with its policy": lambda ca: ca.child(
        "x", "AS64500", more=authorities._resources("10.0.0.0/8", True)
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_refusal_names_its_cause(ca, words):
    REFUSED[words](ca)
    [name] = ca.files
    assert words in inspected(ca, name).fault.why


@pytest.mark.parametrize("name", ["../x.roa", "a b.roa", "x", ".roa", "x.roa/y.roa"])
def test_a_manifest_lists_only_plain_names(ca, name):
    ca.files[name] = b"x"
    ca.issue()
    assert "no plain file name" in inspected(ca, "top.mft").fault.why


def test_revocation_is_checked_if_the_crl_is_given(ca):
    ca.roa("a", ROA)
    assert inspected(ca, "a.roa", crl=ca.crl()).fault is None
    ca.revoked.append(ca.last_serial)
    assert "revoked" in inspected(ca, "a.roa", crl=ca.crl()).fault.why
    assert inspected(ca, "a.roa").unchecked == ["revocation: give --crl"]


def test_a_wrapping_in_ber_is_excused_up_to_a_size(ca):
    inner = parser.parse(ca.roa("a", ROA))[4]
    found = inspected(ca, "a.roa", b"\x30\x80" + inner + b"\0\0")
    assert found.fault is None and "BER" in found.warnings[0]
    assert "too long" in inspected(ca, "a.roa", b"\x30\x80" + bytes(3 << 20)).fault.why
    assert "malformed" in inspected(ca, "a.roa", b"\x30\x80" * 4000).fault.why
    assert "too long" in inspected(ca, "a.roa", b"\x30\x80\x24\x80" + b"\4\1a" * 6000).fault.why


def test_pem_is_read_too(ca):
    text = base64.encodebytes(ca.child("x").certificate).decode()
    pem = f"-----BEGIN CERTIFICATE-----\n{text}-----END CERTIFICATE-----\n".replace("\n", "\r\n")
    assert inspected(ca, "x.pem", pem.encode("utf-16")).fault is None


def test_no_change_to_a_file_goes_unnoticed_or_raises(ca):
    chance = random.Random(1)
    for name, data in one_of_each(ca).items():
        said = inspected(ca, name).fields
        for _ in range(400):
            at, changed = chance.randrange(len(data)), bytearray(data)
            changed[at] ^= chance.choice([1, 2, 0x20, 0x80, chance.randrange(1, 256)])
            found = inspected(ca, name, bytes(changed[: chance.choice([at, None, None, None])]))
            assert found.fault or found.fields == said, (name, at)


def runs_of(numbers):
    return [n for n in range(41) if (n in numbers) != (n - 1 in numbers)]


@given(st.sets(st.integers(0, 39)), st.sets(st.integers(0, 39)))
def test_runs_intersect_and_compare_as_sets_do(own, held):
    one, other = Resources(asns=runs_of(own)), Resources(asns=runs_of(held))
    assert one.under(other).asns == runs_of(own & held)
    assert (one.beyond(other) is None) == (own <= held)
    assert Resources(asns=None).under(other).asns == other.asns


@pytest.mark.parametrize(
    "text",
    [
        "rsync://example.net/repo/../../etc/",
        "rsync://example.net/../",
        "rsync://example.net/-e/x/",
        "rsync://-e/repo/",
        "rsync://user@example.net/repo/",
        "rsync://example.net/repo/a b/",
        "rsync://example.net/re*/",
        "rsync://example.net:0/repo/",
        "rsync://example.net/repo/\n",
        "https://example.net/a\r\nHost: x",
        "https://example.net/" + "a" * 3000,
        "http://example.net/a",
        "file:///etc/passwd",
    ],
)
def test_an_address_that_could_do_harm_is_refused(text):
    with pytest.raises(UriError):
        Uri.parse(text)


def test_a_tal_as_people_save_it_reads_as_the_clean_one(ca):
    text = ca.tal()
    for saved in (
        f"# Caf\xe9 \x85\n{text}".encode(),
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        text.replace("\n", " \n").replace("\n \n", "\n").strip().encode("utf-16"),
    ):
        assert read_tal(saved) == read_tal(text.encode())
    for broken, words in {
        "": "empty",
        "<html>": "HTML",
        text[:-9]: "cut off",
        text.partition("\n\n")[0]: "no key",
        text.partition("\n\n")[2]: "no URI",
        text.replace("top.cer", "top/"): "folder",
        text + " " * 70_000: "longer than",
    }.items():
        with pytest.raises(Invalid, match=words):
            read_tal(broken.encode())
