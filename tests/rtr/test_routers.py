"""A running node, and routers of ours and of other people's."""

import json
import socket
import struct
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import needs
from tests.support.certificates import write_certificate
from tests.support.peer import PATIENCE, eventually, free_port
from tests.support.routers import (
    KEY,
    aspa,
    bird,
    know_host,
    pdu,
    roa,
    split,
    ssh_keys,
)
from tests.support.site import irrmirror, toml
from tests.support.upstream import route

A, B, C = "192.0.2.0/24-24 64500", "2001:db8::/32-48 64501", "198.51.100.0/24-25 64502"
MANY = [f"{10 + (n >> 16)}.{n >> 8 & 255}.{n & 255}.0/24-24 1" for n in range(70_000)]


def test_from_no_data_through_changes_to_a_stop(new_cache, connect):
    node = new_cache(rtr={"refresh_interval": 30}, tables=toml("[http]", {"listen": "127.0.0.1:0"}))
    node.start()
    routers = [connect(node.port_of("routers"), version) for version in (0, 1, 2)]
    assert [each.reset()[1:4] for each in routers] == [b"\x0a\0\2"] * 3
    node.publish(A, B, roa(A, ta="other"), bgpsec_keys=[KEY], aspas=[aspa(1, 2)])
    assert [len(each.load()) for each in routers] == [2, 3, 4]
    assert len({each.session for each in routers}) == 3
    assert [each.end[12:] for each in routers[:2]] == [b"", struct.pack("!3I", 30, 600, 7200)]
    node.publish(A, C)
    assert eventually(routers[0].changes) == [f"+{C}", f"-{B}"]
    listed = json.loads(node.get("/v1/status")[1])["routers"]
    assert [(e["version"], e["current"]) for e in listed] == [(0, True), (1, False), (2, False)]
    assert 'id="routers"' in node.get("/")[1]
    assert 'irrmirror_rtr_routers{current="true",version="0"} 1.0' in node.get("/metrics")[1]

    routers[2].changes()
    node.stop()
    assert routers[2].read() == b""  # BIRD and OpenBGPD would drop all on error 12


def test_expired_payloads_go_with_an_alarm(new_cache, connect):
    node = new_cache(A).start()
    (router := connect(node.port_of("routers"))).load()
    node.publish(roa(B, expires=int(time.time()) + 3))
    eventually(lambda: router.changes()[:4] == b"\2\x0a\0\2")
    assert "alarm: RPKI: no payload is left" in node.log
    assert node.run("check").code == 2


def test_a_router_that_stops_reading_delays_no_other(new_cache, connect):
    port = (node := new_cache(*MANY).start()).port_of("routers")
    (keen := connect(port)).load()
    (deaf := connect(port)).socket.sendall(pdu(2, 2) * 30)
    node.publish(*MANY, A)
    assert eventually(keen.changes) == [f"+{A}"]
    assert len(deaf.ask(b"")) == len(MANY)


def test_a_higher_version_gets_its_error_before_the_end(new_cache, connect):
    router = connect(new_cache(A, rtr={"max_version": 1}).start().port_of("routers"))
    assert (router.reset()[:4], router.read()) == (b"\1\x0a\0\4", b"")


def test_a_reload_keeps_sessions_unless_their_listener_goes(new_cache, connect):
    node = new_cache(A, rtr={"announce_restart": True}).start()
    (router := connect(node.port_of("routers"))).load()
    assert "are reloaded" in node.reload()
    assert router.changes() == []
    node.tables = node.tables[node.tables.index("[rpki]") :]
    node.configure()
    node.reload()
    assert (router.read()[:4], router.read()) == (b"\2\x0a\0\x0d", b"")


def test_a_listener_that_cannot_start_disturbs_no_other(new_cache, connect):
    own = toml("[[rtr.listeners]]", {"listen": f"127.0.0.1:{(port := free_port())}"})
    node = new_cache(A, rtr={"listen": []}, tables=own)
    node.load(route(1))
    node.start()
    (router := connect(port)).load()
    with socket.create_server(("127.0.0.1", 0)) as busy:
        new = {"listen": f"127.0.0.1:{busy.getsockname()[1]}", "allow": "192.0.2.0/24"}
        new = toml("[[rtr.listeners]]", new | {"registry_sources": "TEST"})
        node.tables = node.tables.replace(own, new + own)
        node.configure()
        assert "only partly" in node.reload()
    assert (router.changes(), connect(port).reset()) == ([], [f"+{A}"])


def test_registry_data_is_apart_and_never_what_the_rpki_rejects(new_cache, connect):
    ports = free_port(), free_port()
    tables = "".join(
        toml(
            "[[rtr.listeners]]", {"listen": f"127.0.0.1:{port}", "registry_sources": "TEST"} | more
        )
        for port, more in zip(ports, [{"min_integrity": "legacy"}, {}], strict=True)
    )
    node = new_cache(tables=tables, source={"rpki_excluded": True})
    node.load(route(1), route(2), route("2001:db8::/32"))
    node.start()
    router, strict = map(connect, ports)
    eventually(lambda: node.whois("!sTEST", "!gAS64500").count("/24") == 2)
    assert router.reset()[3] == 2  # nobody knows yet what the RPKI rejects
    node.publish(A, "10.0.2.0/24 1")
    assert router.load() == ["+10.0.1.0/24-24 64500", "+2001:db8::/32-32 64500"]
    node.load(route(2), route(3), route("2001:db8::/32"))
    assert eventually(router.changes) == ["+10.0.3.0/24-24 64500", "-10.0.1.0/24-24 64500"]
    node.publish(A)
    assert eventually(router.changes) == ["+10.0.2.0/24-24 64500"]
    assert strict.reset()[3] == 2
    assert connect(node.port_of("routers")).load() == [f"+{A}"]


def test_tls_wants_a_certificate_with_the_routers_address(new_cache, tmp_path):
    own, good = (write_certificate(tmp_path / name) for name in ("own.pem", "good.pem"))
    elsewhere = write_certificate(tmp_path / "elsewhere.pem", "192.0.2.1")
    (tmp_path / "ca").write_text("".join(Path(each).read_text() for each in (good, elsewhere)))
    node = new_cache(A, rtr={"tls_cert": own, "tls_client_ca": str(tmp_path / "ca")}).start()
    dump = "rtr", "dump", f"127.0.0.1:{node.port_of('routers')}", "--tls-ca", own
    eventually(lambda: irrmirror(*dump, "--tls-cert", good).out == "192.0.2.0/24-24 AS64500\n")
    for options in ([], ["--tls-cert", own], ["--tls-cert", elsewhere]):
        assert irrmirror(*dump, *options).code == 1
    assert node.log.count("its certificate lacks its address") == 1


def test_tcp_md5(new_cache, connect):
    def signed(key, origin="127.0.0.1"):
        channel = socket.socket()
        value = struct.pack("H2x124s2xH4x80s", socket.AF_INET, b"\x7f\0\0\1", len(key), key)
        if key:
            channel.setsockopt(socket.IPPROTO_TCP, 14, value)
        channel.bind((origin, 0))
        channel.settimeout(PATIENCE if key == b"secret" or origin != "127.0.0.1" else 0.5)
        return channel

    try:
        signed(b"secret").close()
    except OSError:
        pytest.skip("the kernel has no TCP MD5")
    node = new_cache(A, tables=toml("[rtr.md5_keys]", {'"127.0.0.0/31"': "0x736563726574"})).start()
    address = "127.0.0.1", node.port_of("routers")
    (channel := signed(b"secret")).connect(address)
    assert connect(None, channel=channel).load() == [f"+{A}"]
    for key in (b"wrong", b""):
        with signed(key) as channel, pytest.raises(TimeoutError):
            channel.connect(address)
    with signed(b"", "127.0.0.2") as channel:
        channel.connect(address)
        assert channel.recv(1) == b""
    assert "md5_keys has no key for it" in node.log


def test_openssh_gets_the_subsystem_and_nothing_else(new_cache, tmp_path):
    node = new_cache(*MANY * 2, rtr=ssh_keys(tmp_path, "rsa", "ecdsa", "ecdsa2")).start()
    know_host(tmp_path, port := node.port_of("routers over SSH"))
    eventually(lambda: "70,000 VRPs" in node.log)

    def ssh(key, *arguments):
        options = "BatchMode=yes", "IdentitiesOnly=yes", f"UserKnownHostsFile={tmp_path}/known"
        command = [needs("ssh"), "-F", "none", "-p", str(port), "-i", tmp_path / key]
        command += [*(f"-o{each}" for each in options), "rtr@127.0.0.1", *arguments]
        return subprocess.run(command, input=pdu(1, 2) * 2, capture_output=True, timeout=60).stdout

    for key in ("rsa", "ecdsa"):
        assert len(list(split(ssh(key, "-s", "rpki-rtr")))) == 2 * (len(MANY) + 2)
    assert ssh("ecdsa2", "-s", "rpki-rtr") == ssh("rsa", "-s", "sftp") == ssh("rsa", "id") == b""
    assert ssh("rsa", "-W", f"127.0.0.1:{node.port}") == b""
    assert "not in ssh_authorized_keys" in node.log
    assert "one session, and no other channel" in node.log


def test_ssh_gives_strangers_little_time_and_room(new_cache, tmp_path):
    node = new_cache(A, rtr=ssh_keys(tmp_path, "ecdsa") | {"message_timeout": 2}).start()
    ignored, garbled = b"\0\0\x03\xfc\x04\x02" + bytes(1018), b"\0\0\0\x0c\x0a\x14" + bytes(10)
    for number, data in enumerate((b"", ignored * 300, garbled), 1):
        with socket.create_connection(("127.0.0.1", node.port_of("routers over SSH"))) as stranger:
            stranger.sendall(b"SSH-2.0-x\r\n")
            time.sleep(0.2)  # or Conch takes it all for an overlong greeting
            with suppress(OSError):
                stranger.sendall(data)
            eventually(lambda number=number: node.log.count("is refused") >= number)
    assert all(each in node.log for each in ("in time", "sends too much", "does not speak SSH"))


@pytest.mark.parametrize("transport", ["tcp", "ssh"])
def test_bird_fills_its_tables_and_follows_a_change(new_cache, tmp_path, transport):
    is_ssh = transport == "ssh"
    node = new_cache(A, B, rtr=ssh_keys(tmp_path, "rsa") if is_ssh else {}).start()
    port = node.port_of("routers over SSH" if is_ssh else "routers")
    remote = f"remote 127.0.0.1 port {port};"
    if is_ssh:
        know_host(tmp_path, port)
        remote += f"""transport ssh {{ bird private key "{tmp_path}/rsa";
                      remote public key "{tmp_path}/known"; user "bird"; }};"""
    eventually(lambda: "2 VRPs" in node.log)
    with bird(tmp_path, remote) as table:
        eventually(lambda: table() == {A, B})
        node.publish(A, C)
        eventually(lambda: table() == {A, C})
        if is_ssh:
            (tmp_path / "admitted").write_text("# Nobody\n")
            node.reload()
            eventually(lambda: "a key that is not in ssh_authorized_keys" in node.log)


def test_rtrclient_and_our_own_dump(new_cache, tmp_path):
    early = free_port()
    tables = toml(
        "[[rtr.listeners]]", {"listen": f"127.0.0.1:{early}", "aspa_layout": "8210bis-09"}
    )
    node = new_cache(A, B, tables=tables, rtr={"listen": f"127.0.0.1:{(port := free_port())}"})
    node.publish(A, B, bgpsec_keys=[KEY], aspas=[aspa(1, 3, 2)])
    node.start()
    dump = "rtr", "dump", f"127.0.0.1:{port}"
    assert eventually(lambda: irrmirror(*dump).out).splitlines() == [
        "192.0.2.0/24-24 AS64500",
        "2001:db8::/32-48 AS64501",
        "router-key AS64500 " + "AB" * 20,
        "aspa AS1 AS2 AS3",
    ]
    assert irrmirror("rtr", "dump", f"127.0.0.1:{early}", "--draft-09").out.count("aspa AS1") == 2
    assert "does it follow 8210bis-09?" in irrmirror("rtr", "dump", f"127.0.0.1:{early}").err
    found = json.loads(irrmirror(*dump, "--json").out)
    assert (found["bgpsec_keys"], found["metadata"]["in_order"]) == ([KEY], True)

    since = "--since", "{session}:{serial}".format(**found["metadata"])
    node.publish(A, B, C, aspas=[aspa(1, 3, 2)])
    changes = eventually(lambda: irrmirror(*dump, *since).out)
    assert changes.startswith("+ 198.51.100.0/24-25 AS64502\n- router-key")
    assert "no changes since" in irrmirror(*dump, "--since", "1:1").err
    export = [needs("rtrclient"), "-e", "-t", "csv", "-o", tmp_path / "csv"]
    subprocess.run([*export, "tcp", "127.0.0.1", str(port)], check=True, timeout=60)
    assert "198.51.100.0, 24, 25, 64502" in (tmp_path / "csv").read_text()


PREFIX = bytes([1, 8, 8, 0, 10, 0, 0, 0, 0, 0, 0, 1])


@pytest.mark.parametrize(
    ("payloads", "code"),
    [
        (pdu(2, 4, 0, PREFIX) * 2, 7),
        (pdu(2, 4, 0, b"\0" + PREFIX[1:]), 6),
        (pdu(2, 4, 0, b"\1\x40" + PREFIX[2:]), 0),
        (pdu(2, 4, 0, b"\1\1" + PREFIX[2:]), 0),
        (pdu(1, 4, 0, PREFIX), 8),
        (pdu(2, 77), 5),
        (pdu(2, 11, 256, bytes(4)), 9),
        (pdu(2, 7, 2, bytes(16)), 0),
    ],
)
def test_our_dump_tells_a_faulty_cache_what_is_wrong(payloads, code):
    heard = []
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def serve():
            with listener.accept()[0] as channel:
                channel.recv(8)
                channel.sendall(pdu(2, 3, 1) + payloads)
                heard.append(channel.recv(4))

        (thread := threading.Thread(target=serve)).start()
        result = irrmirror("rtr", "dump", f"127.0.0.1:{listener.getsockname()[1]}")
        thread.join()
    assert (result.code, "breaks the protocol" in result.err) == (1, True)
    assert heard == [bytes([2, 10, 0, code])]
