"""Restarts and reloads go unnoticed by routers, and their troubles are told to the operator."""

import os
import socket
import ssl
import subprocess
import time
from pathlib import Path

import pytest

from tests.support import needs
from tests.support.certificates import write_certificate
from tests.support.peer import eventually, free_port
from tests.support.routers import aspa, know_host, pdu, roa, ssh_keys, write_export
from tests.support.site import irrmirror, toml
from tests.support.upstream import route

A, B, C = "192.0.2.0/24-24 64500", "2001:db8::/32-48 64501", "198.51.100.0/24-25 64502"


def test_session_and_serial_survive_a_restart(new_cache, connect):
    node = new_cache(A).start()
    (router := connect(node.port_of("routers"))).load()
    position = router.session, router.serial
    node.publish(A, B)
    eventually(router.changes)
    node.stop()
    assert connect(node.start().port_of("routers")).changes(*position) == [f"+{B}"]

    node.stop()
    [saved] = node.folder.glob("state/rtr/*")
    saved.write_bytes(saved.read_bytes()[:-1])
    again = connect(node.start().port_of("routers"))
    assert again.changes(*position) == pdu(2, 8)
    assert (len(again.reset()), again.session == position[0]) == (2, False)


def test_the_drafts_restart_code_is_a_setting(new_cache, connect):
    node = new_cache(A, rtr={"announce_restart": True}).start()
    (router := connect(node.port_of("routers"))).load()
    node.stop()
    assert router.read()[:4] == b"\2\x0a\0\x0c"


def test_the_first_query_gets_what_is_stored_though_the_validator_is_silent(
    new_cache, upstream, connect
):
    write_export(file := upstream.folder / "vrps.json", A, roa(B, expires=int(time.time()) + 2))
    node = new_cache(rpki={"vrps": f"{upstream.url}/vrps.json", "refresh_interval": 0.01})
    node.ok("validity", "192.0.2.0/24", "64500")
    file.unlink()
    os.mkfifo(file)  # which keeps the web server from answering
    time.sleep(2)
    assert connect(node.start().port_of("routers")).reset() == [f"+{A}"]
    os.close(os.open(file, os.O_RDWR))
    file.unlink()


def test_a_reload_disconnects_only_those_that_it_shuts_out(new_cache, connect):
    node = new_cache(A, rtr={"allow": ["127.0.0.1"]}).start()
    old, new = (connect(node.port_of("routers"), version) for version in (1, 2))
    old.load(), new.load()
    node.tables = node.tables.replace('["127.0.0.1"]', '["127.0.0.1", "::1"]\nmax_version = 1')
    node.configure()
    node.reload()
    assert (old.changes(), new.read()) == ([], b"")


def test_a_new_ssh_key_disturbs_no_router_and_a_removed_one_goes(new_cache, tmp_path, connect):
    node = new_cache(A, rtr=ssh_keys(tmp_path, "ecdsa", "rsa", "ecdsa2")).start()
    know_host(tmp_path, port := node.port_of("routers over SSH"))
    options = "BatchMode=yes", "IdentitiesOnly=yes", f"UserKnownHostsFile={tmp_path}/known"
    ssh = [needs("ssh"), "-F", "none", "-p", str(port), *(f"-o{each}" for each in options)]
    routers = {}
    for key in ("ecdsa", "rsa"):
        ours, theirs = socket.socketpair()
        command = [*ssh, "-i", tmp_path / key, "rtr@127.0.0.1", "-s", "rpki-rtr"]
        with theirs:
            subprocess.Popen(command, stdin=theirs, stdout=theirs)
        (routers.setdefault(key, connect(None, channel=ours))).load()
    keys = ((tmp_path / f"{key}.pub").read_text() for key in ("ecdsa", "ecdsa2"))
    (tmp_path / "admitted").write_text("".join(keys))
    node.reload()
    assert (routers["ecdsa"].changes(), routers["rsa"].read()) == ([], b"")

    subprocess.run([*ssh, "-oPubkeyAuthentication=no", "rtr@127.0.0.1"], capture_output=True)
    eventually(lambda: "passwords are not taken" in node.log)


def test_a_new_authority_disturbs_no_router_and_a_removed_one_goes(new_cache, tmp_path, connect):
    own, first, second = (write_certificate(tmp_path / name) for name in ("own", "first", "second"))
    (authorities := tmp_path / "ca").write_text(Path(first).read_text())
    node = new_cache(A, rtr={"tls_cert": own, "tls_client_ca": str(authorities)}).start()
    context = ssl.create_default_context(cafile=own)
    context.load_cert_chain(first)
    plain = socket.create_connection(("127.0.0.1", node.port_of("routers")))
    (
        router := connect(None, channel=context.wrap_socket(plain, server_hostname="127.0.0.1"))
    ).load()
    authorities.write_text(Path(first).read_text() + Path(second).read_text())
    node.reload()
    assert router.changes() == []
    authorities.write_text(Path(second).read_text())
    node.reload()
    assert router.read() == b""


@pytest.mark.parametrize("is_needed", [True, False])
def test_tls_without_a_client_certificate(new_cache, tmp_path, is_needed):
    own = write_certificate(tmp_path / "own.pem")
    rtr = {"tls_client_ca": own} if is_needed else {"tls_needs_certificate": False}
    node = new_cache(A, rtr={"tls_cert": own} | rtr).start()
    result = irrmirror("rtr", "dump", f"127.0.0.1:{node.port_of('routers')}", "--tls-ca", own)
    assert result.code == is_needed
    if is_needed:
        eventually(lambda: "it has to show a certificate" in node.log)


@pytest.mark.parametrize("complains", [True, False])
def test_a_router_that_chokes_on_aspas_is_named_with_the_settings(new_cache, connect, complains):
    node = new_cache(A, aspas=[aspa(1, 2)]).start()
    for _ in range(1 if complains else 3):
        (router := connect(node.port_of("routers"))).load()
        if complains:
            router.socket.sendall(pdu(2, 10, 0, bytes(8)))
        router.close()
    eventually(lambda: "aspa_layout, or set max_version" in node.log)
    assert "aspa_layout, or set max_version" in node.ok("status")


def test_a_router_may_ask_again_in_a_lower_version(new_cache, connect):
    router = connect(new_cache(A, rtr={"max_version": 1}).start().port_of("routers"))
    assert router.reset()[:4] == b"\1\x0a\0\4"
    router.version = 1
    assert router.reset() == [f"+{A}"]


def test_registry_data_has_no_default_route_and_no_data_has_a_reason(new_cache, connect):
    ports = free_port(), free_port()
    tables = "".join(
        toml(
            "[[rtr.listeners]]", {"listen": f"127.0.0.1:{port}", "registry_sources": "TEST"} | more
        )
        for port, more in zip(ports, [{"min_integrity": "legacy"}, {}], strict=True)
    )
    node = new_cache(C, tables=tables)
    node.load(route("0.0.0.0/0"), route("2000::/11"), route("10.0.0.0/8"))
    node.start()
    assert connect(ports[0]).reset() == ["+10.0.0.0/8-8 64500"]
    assert b'min_integrity = "legacy"' in connect(ports[1]).reset()
    assert 'min_integrity = "legacy"' in node.ok("status")
    assert "a table of its own" in node.log
