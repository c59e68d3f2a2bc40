"""RRDP and rsync, and the guards around them."""

import gzip
import json
import os
import shutil
import socket
import time
from base64 import b64encode
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from irrmirror.download import addresses
from irrmirror.rpki.fetching import documents, limits, repositories, rrdp
from irrmirror.rpki.fetching.limits import FetchFailure
from tests.support import trees
from tests.support.certificates import write_certificate
from tests.support.hosts import digest
from tests.support.trees import ADDED, ALL, HOSTED


def fetched(host):
    names = [each.rpartition("/")[2].removesuffix(".xml") for each in host.requests]
    host.requests.clear()
    return names


def test_a_snapshot_is_followed_by_deltas_and_then_by_nothing(tree, validate):
    tree.own.compresses = True
    validate()
    assert fetched(tree.own) == ["notification", "snapshot"]
    trees.healthy(tree)
    del tree.delegated.files["narrow.roa"]
    tree.publish(tree.delegated)
    assert validate().vrps == ALL - {"10.2.1.0/24-24 64503"} | {ADDED}
    assert fetched(tree.own) == ["notification", "delta", "delta"]
    assert validate().of(tree.own)["serial"] == 3
    assert fetched(tree.own) == ["notification"]


def new_session(host):
    host.reset()
    host.publish()


def gap(host):
    del host.deltas[3]
    host.announce()


def rewritten_delta(host):
    host.deltas[2] = host.deltas[2][:-9] + '00000000"'
    host.announce()


def delta_for_what_we_lack(host):
    lie = host.document("delta", f'<withdraw uri="{host.module}x.roa" hash="{"0" * 64}"/>')
    host.deltas[3] = host._put("delta", lie)
    host.announce()


@pytest.mark.parametrize("event", [new_session, gap, rewritten_delta, delta_for_what_we_lack])
def test_when_deltas_cannot_be_trusted_the_snapshot_is_fetched(tree, validate, event):
    tree.publish(tree.delegated)
    validate()
    trees.healthy(tree)
    event(tree.own)
    assert validate().vrps == ALL | {ADDED}
    assert fetched(tree.own)[-1] == "snapshot"


def test_a_serial_that_goes_back_is_refused_for_a_while(tree, validate, monkeypatch):
    old = tree.own.pages["/notification.xml"]
    tree.publish(tree.delegated)
    validate()
    tree.own.pages["/notification.xml"] = old
    assert "gone back" in (own := validate().of(tree.own))["error"]
    assert (own["state"], own["transport"]) == ("fallback", "rsync")
    monkeypatch.setattr(repositories, "_FORGIVE_SECONDS", 0)
    assert validate().of(tree.own)["serial"] == 1


def test_a_pack_does_not_grow_for_ever(tree, validate, tmp_path, monkeypatch):
    monkeypatch.setattr(rrdp, "_SLACK_BYTES", 0)
    for _ in range(12):
        tree.publish(tree.delegated)
        validate()
    packs = [each.stat().st_size for each in tmp_path.glob("rpki/cache/rrdp/*/pack-*")]
    assert len(packs) == 2 and max(packs) <= 2 * sum(map(len, tree.own.files.values()))
    shutil.rmtree(tmp_path / "rpki/cache/points")
    assert validate(offline=True).vrps == ALL


def redirect(to):
    return lambda web: web.answer(302, b"moved", {"Location": to, "Connection": "close"})


def test_redirects_and_links_stay_within_one_origin(tree, validate):
    pages, other = tree.own.pages, tree.new_host()
    pages["/moved.xml"], pages["/notification.xml"] = (
        pages["/notification.xml"],
        redirect("/moved.xml"),
    )
    assert validate(transports=["rrdp"]).vrps == ALL
    for page, said in (
        (redirect(other.notify), "another origin"),
        (redirect(tree.own.notify.replace("https", "http")), "less safe"),
        (redirect("/notification.xml"), "redirects more than"),
        (
            pages["/moved.xml"].replace(tree.own.origin.encode(), other.origin.encode()),
            "another origin",
        ),
    ):
        pages["/notification.xml"] = page
        assert said in validate(transports=["rrdp"]).of(tree.own)["error"]
    assert not other.requests


def test_a_tal_may_lead_to_another_origin_if_that_is_no_private_one(tree, validate):
    location = {"Location": f"{tree.registry.origin}/anchor.cer"}
    tree.own.pages["/moved.cer"] = lambda web: web.answer(301, headers=location)
    tree.tal.write_text(tree.anchor.tal(f"{tree.own.origin}/moved.cer"))
    assert "no public address" in validate(private_networks=[]).said
    assert not tree.registry.requests
    assert validate().vrps == ALL


def test_loopback_is_reached_for_the_tal_but_not_for_a_certificate(tree, validate):
    run = validate(private_networks=[])
    assert not run.vrps and "not in rpki.private_networks" in run.of(tree.registry)["error"]
    assert tree.registry.requests == ["/anchor.cer"]


def test_only_public_addresses_count_as_such():
    private = (
        "127.0.0.1 10.0.0.1 172.16.0.1 192.168.0.1 169.254.0.1 100.64.0.1 0.0.0.0 224.0.0.1 "
        "255.255.255.255 :: ::1 fe80::1 fd00::1 ff02::1 ::ffff:127.0.0.1 ::127.0.0.1 "
        "64:ff9b::10.0.0.1 64:ff9b:1::1 2002:7f00:1:: 2001::1"
    )
    assert not [each for each in private.split() if addresses.is_public(ip_address(each))]
    assert all(
        addresses.is_public(ip_address(e)) for e in ("193.0.6.1", "2a00::1", "64:ff9b::193.0.6.1")
    )


def test_a_bad_tls_certificate_is_fatal_for_a_tal_and_otherwise_only_when_strict(tree, validate):
    other = write_certificate(tree.folder / "other.pem", "localhost")
    assert "does not verify" in validate(tls_ca=other, transports=["rrdp"]).health.anchors[0].error
    run = validate(tls_ca=other)
    assert run.of(tree.own)["transport"] == "rrdp" and "used all the same" in run.said
    assert validate(tls_ca=other, strict=True).of(tree.own)["transport"] == "rsync"


def test_a_stranger_is_not_polled_twice_in_a_minute(tree, validate, monkeypatch):
    monkeypatch.setattr(addresses, "is_public", lambda _: True)
    validate()
    trees.healthy(tree)
    assert validate().vrps == ALL
    monkeypatch.setattr(repositories, "PAUSE_SECONDS", 0.001)
    assert validate().vrps == ALL | {ADDED}


@pytest.mark.parametrize("transport", ["rrdp", "rsync"])
@pytest.mark.parametrize(
    ("limit", "said"),
    [({"max_objects": 30}, "than 30 objects"), ({"max_repository_size": 40_000}, "40,000 bytes")],
)
def test_a_repository_past_a_limit_leaves_nothing_behind(
    tree, validate, tmp_path, transport, limit, said
):
    tree.own.files |= {f"{tree.own.module}junk/{n}.roa": bytes(1000) for n in range(50)}
    tree.publish()
    run = validate(transports=[transport], **limit)
    assert run.vrps == HOSTED and said in run.of(tree.own)["error"]
    assert len(list(tmp_path.glob("rpki/cache/r*/*/*"))) == 2  # the other's index and its files


@pytest.mark.parametrize("transport", ["rrdp", "rsync"])
def test_an_object_that_is_too_large_costs_only_its_own_point(tree, validate, transport):
    big = tree.delegated.child("big")
    big.files["big.roa"] = bytes(50_000)
    tree.publish(tree.delegated, big)
    run = validate(transports=[transport], max_object_size=20_000)
    assert run.vrps == ALL and "big.roa is on its manifest, but missing" in run.said


def test_rsync_brings_no_links_and_no_endless_folders(tree, validate, tmp_path):
    (tree.own.folder / "repo/link.roa").symlink_to(tree.tal)
    (deep := tree.own.folder / "repo" / ("d/" * 40)).mkdir(parents=True)
    (deep / "deep.roa").write_bytes(b"x")
    assert validate(transports=["rsync"]).vrps == ALL
    assert not {"link.roa", "deep.roa"} & {each.name for each in (tmp_path / "rpki").rglob("*")}


def test_a_raised_limit_brings_what_was_left_out(tree, validate):
    tree.delegated.files["large.xyz"] = bytes(30_000)
    tree.publish(tree.delegated)
    for _ in range(2):
        assert "is over 20,000 bytes" in validate(max_object_size=20_000).said
    assert validate().vrps == ALL


def test_a_path_that_is_too_long_fails_its_module_alone(tree, validate):
    validate(transports="rsync")
    (tree.own.folder / "repo" / "/".join(["d" * 200] * 11)).mkdir(parents=True)
    assert (run := validate(transports="rsync")).vrps == ALL
    assert "a path of more than 2,048 characters" in run.said


def test_a_chunk_without_an_end_is_not_read_to_its_end(tree, validate):
    head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n-1\r\n"
    tree.own.pages["/notification.xml"] = lambda web: web.wfile.write(head + bytes(8 << 20))
    assert validate().of(tree.own)["error"].startswith("rrdp: ")


def test_without_rsync_that_is_said(tree, validate, monkeypatch):
    monkeypatch.setenv("PATH", "")
    tree.own.down = {"rrdp"}
    assert "rsync program is not installed" in validate().of(tree.own)["error"]


@pytest.mark.parametrize("head", [b"HTTP/1.1 200 OK\r\nX:", b"HTTP/1.1 200 OK\r\n\r\n"])
def test_a_trickle_ends_long_before_the_timeout(tree, validate, monkeypatch, head):
    monkeypatch.setattr(limits, "SILENCE_SECONDS", 1)
    tree.own.pages["/notification.xml"] = lambda web: tree.own.trickle(web.wfile.write, head)
    assert "too slowly" in (run := validate()).of(tree.own)["error"]
    assert run.vrps == ALL


def test_gzip_counts_at_its_full_size(tree, validate):
    bomb = gzip.compress(b" " * (20 << 20))
    tree.own.pages["/notification.xml"] = lambda web: web.answer(
        200, bomb, {"Content-Encoding": "gzip"}
    )
    assert "a file of more than" in validate().of(tree.own)["error"]


def test_a_full_disk_or_a_long_run_ends_the_fetching_but_not_the_payloads(
    tree, validate, monkeypatch
):
    validate()
    for name, value, said in (
        ("RESERVE_BYTES", 1 << 60, "nearly full"),
        ("MAX_RUN_SECONDS", 0, "has been fetching"),
    ):
        monkeypatch.setattr(repositories, name, value)
        assert (run := validate()).vrps == ALL and said in run.of(tree.own)["error"]


def test_what_nothing_points_to_is_removed_in_time(tree, validate, tmp_path):
    validate()
    del tree.anchor.files["delegated.cer"]
    tree.publish(tree.anchor)
    cache = tmp_path / "rpki/cache"
    validate()
    assert len(list(cache.glob("rrdp/*"))) + len(list(cache.glob("points/*"))) == 5
    contacts = json.loads((cache / "contacts.json").read_text())
    contacts[tree.own.notify]["tried_at"] -= 7200
    (cache / "contacts.json").write_text(json.dumps(contacts))
    for each in cache.glob("points/*"):
        os.utime(each, (0, time.time() - 8 * 86400))
    validate()
    assert len(list(cache.glob("rrdp/*"))) + len(list(cache.glob("points/*"))) == 3


HEAD = '<snapshot xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id="ab" serial="1">'


def changes(text, size=1 << 16, announced=None):
    data = text.encode()
    chunks = (data[at : at + size] for at in range(0, len(data), size))
    return list(
        documents.read_changes("snapshot", chunks, ("ab", 1), announced or digest(data), 100)
    )


@given(st.lists(st.binary(max_size=100), max_size=5), st.integers(1, 200))
def test_a_snapshot_reads_the_same_however_it_is_cut(files, size):
    body = "".join(
        f'<publish uri="u">\n  {b64encode(each).decode()}\r\n</publish>' for each in files
    )
    assert [each.data for each in changes(f"{HEAD}{body}</snapshot>", size)] == files


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "no XML"),
        (HEAD, "cut off"),
        ("<html></html>", "does not belong"),
        (HEAD.replace("ripe.net", "example.net") + "</snapshot>", "does not belong"),
        (HEAD.replace('version="1"', 'version="2"') + "</snapshot>", "the version '2'"),
        (HEAD.replace('serial="1"', 'serial="2"') + "</snapshot>", "session and serial"),
        (HEAD.replace('serial="', 'serial="' + "0" * 5000) + "</snapshot>", "the serial '000"),
        (HEAD + '<publish uri="u"><publish uri="v">', "does not belong"),
        (HEAD + '<publish uri="u" tag="t"/></snapshot>', "wrong attributes"),
        (HEAD + '<publish uri="u">no!</publish></snapshot>', "base64"),
        (HEAD + '<publish uri="' + "u" * (1 << 20), "endless tag"),
    ],
    ids=range(11),
)
def test_xml_that_is_not_rrdp_is_refused(text, said):
    with pytest.raises(FetchFailure, match=said):
        changes(text)


def test_a_snapshot_with_the_wrong_hash_is_refused():
    with pytest.raises(FetchFailure, match="hash"):
        changes(f"{HEAD}</snapshot>", announced="0" * 64)


def test_a_snapshot_that_keeps_pace_may_outlast_the_timeout(tree, validate):
    tree.own.files[f"{tree.own.module}large.xyz"] = os.urandom(300_000)
    tree.publish()
    snapshot = tree.own.pages[path := tree.own.path_of("snapshot")]

    def steadily(web):
        web.answer(200, None, {"Content-Length": len(snapshot)})
        for start in range(0, len(snapshot), 10_000):
            web.wfile.write(snapshot[start : start + 10_000])
            time.sleep(0.1)

    tree.own.pages[path] = steadily
    assert validate(transports="rrdp", fetch_timeout=2).vrps == ALL


def test_tls_can_be_enforced_without_strict_and_the_reverse(tree, validate):
    other = write_certificate(tree.folder / "other.pem", "localhost")
    assert validate(tls_ca=other, strict_tls=True).of(tree.own)["transport"] == "rsync"
    assert validate(tls_ca=other, strict=True, strict_tls=False).of(tree.own)["transport"] == "rrdp"


def test_after_a_partial_transfer_by_rsync_the_manifest_decides(tree, validate, monkeypatch):
    wrapper = tree.folder / "bin/rsync"
    wrapper.parent.mkdir()
    wrapper.write_text(f'#!/bin/sh\n{shutil.which("rsync")} "$@"\nexit 23\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", f"{wrapper.parent}:{os.environ['PATH']}")
    tree.own.down = {"rrdp"}
    assert validate().vrps == ALL


def test_an_address_that_connects_and_stalls_costs_nothing(tree, validate, monkeypatch):
    real, port = socket.getaddrinfo, int(tree.own.origin.rpartition(":")[2])

    def getaddrinfo(host, *arguments, **options):
        hosts = ["127.0.0.3", "127.0.0.1"] if host == "localhost" else [host]
        return [found for each in hosts for found in real(each, *arguments, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    with socket.create_server(("127.0.0.3", port)):
        assert validate(transports="rrdp", fetch_timeout=4).vrps == ALL


@pytest.mark.parametrize("fault", ["503", "an old notification"])
def test_a_hiccup_of_rrdp_does_not_fetch_the_rsync_module(tree, validate, fault):
    old = tree.own.pages["/notification.xml"]
    trees.healthy(tree)
    validate()
    tree.own.pages["/notification.xml"] = old
    tree.own.down = {"rrdp"} if fault == "503" else set()
    assert validate(fallback_after=60).vrps == ALL | {ADDED}
    assert "rsync" not in tree.own.requests
    assert validate(fallback_after=0.001).of(tree.own)["transport"] == "rsync"
