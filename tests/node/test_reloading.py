import json
import socket

import pytest

from tests.support.certificates import write_certificate
from tests.support.keys import key
from tests.support.peer import eventually, free_port
from tests.support.registry import Repository, frame, lately
from tests.support.site import toml
from tests.support.upstream import route

WHOIS = toml("[whois]", {"listen": "127.0.0.1:0"})


def test_sources_peers_and_listeners_change_under_a_running_node(new_site, alpha, beta, upstream):
    hub = new_site(beta).bootstrap().start()
    hub.connect().send(frame(beta.transaction(beta.route())))
    site = new_site(alpha, tables=WHOIS).bootstrap().start()
    peer = site.connect()

    upstream.publish_dump(5, route(1))
    site.repositories, site.peers = (alpha, beta), [{"address": hub.address}]
    site.tables += toml("[http]", {"listen": "127.0.0.1:0"}) + toml(
        "[sources.TEST]", upstream.dumps
    )
    site.configure()
    site.bootstrap()
    assert site.reload() == "the settings are reloaded"
    peer.wait_for(21, "BETA")  # on the connection that it had before
    eventually(lambda: {"192.0.2.0/24", "10.0.1.0/24"} <= set(site.whois("!gAS64500").split()))
    assert site.get("/v1/objects/BETA/mntner/MAINT-A")[0] == 200

    http = site.port_of("HTTP")
    site.repositories, site.peers, site.tables = (alpha,), [], WHOIS
    site.configure()
    assert site.reload() == "the settings are reloaded"
    assert site.whois("!s-lc", "!gAS64500") == "A6\nALPHA\nC\nD\n"
    eventually(lambda: len(site.json("status")["peers"]) == 1)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", http))
    peer.send(frame(beta.routes(1)[0]), frame(alpha.routes(1)[0]))
    peer.sync()
    assert site.counts() == (11, 0, 0)

    site.peering["allow"] = ["192.0.2.0/24"]
    site.configure()
    site.reload()
    eventually(lambda: peer.closed)


def test_settings_that_are_wrong_leave_the_node_as_it_was(new_site, alpha):
    site = new_site(alpha, tables=WHOIS).bootstrap().start()
    good = site.config.read_text()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for text, why in [
            (good + "colour = 1\n", "not reloaded: "),
            (good.replace("ALPHA.asc", "absent.asc"), "not reloaded: sources.ALPHA.keys"),
            (
                good.replace("[whois]", '[whois]\ntls_cert = "absent"'),
                "not reloaded: whois.tls_cert",
            ),
            (good.replace("[node]", '[node]\nstate_dir = "x"'), "takes a restart"),
            (
                good.replace(
                    WHOIS, toml("[whois]", {"listen": f"127.0.0.1:{taken.getsockname()[1]}"})
                ),
                "partly",
            ),
        ]:
            site.config.write_text(text)
            assert why in site.reload()
            assert site.whois("!s-lc") == "A6\nALPHA\nC\n"


def test_a_mirror_is_promoted_by_a_reload(new_site, live, signing_as):
    site = new_site(live).bootstrap().start()
    site.node |= signing_as(live.key)
    site.tables = toml("[submit]", {"listen": "127.0.0.1:0"})
    site.configure(authoritative=True, catch_up_wait=0)
    site.reload()
    assert site.submit(live.submitted(live.route())).status == "succeeded"
    site.configure(authoritative=False)
    site.reload()
    assert site.submit(live.submitted(live.route())).status.startswith("error")


def test_json_logs_systemd_and_a_clean_stop(new_site, alpha, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        systemd.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + systemd.getsockname()[1:].decode())
        site = new_site(alpha, node={"log_format": "json"}, embedded=True).bootstrap().start()
        assert systemd.recv(100) == b"READY=1"
        site.connect().send(*map(frame, alpha.routes(300)))
        assert site.stop() == 0
        assert systemd.recv(100) == b"STOPPING=1"
    entries = [json.loads(line) for line in site.log.splitlines()]
    assert (entries[-1]["level"], entries[-1]["message"]) == ("info", "stopped")
    assert not (site.folder / "state/postgres/data/postmaster.pid").exists()


def test_repositories_are_discovered_only_on_request(new_site, alpha):
    root, newcomer = Repository("IANA", 5), Repository("NEW", 0)

    def registration(repository):
        objects = repository.objects[1:3]
        return [
            each.replace(f"MAINT-{repository.name}", "MAINT-A").replace(
                f"source:         {repository.name}", "source: IANA"
            )
            for each in objects
        ]

    hub = new_site(root).bootstrap()
    hub.repositories = root, newcomer
    hub.configure()
    hub.deliver(newcomer.transaction(*newcomer.objects), newcomer.transaction(newcomer.route()))
    hub.deliver(root.transaction(*registration(newcomer), *registration(alpha)))
    hub.start()
    options = {"node": {"root": "IANA"}, "peers": [{"address": hub.address}]}
    discovery = toml(
        "[discovery]", {"enabled": True, "authorization": "mnt-by", "ignore": ["ALPHA"]}
    )

    polling = new_site(root, **options).bootstrap()
    polling.spawn("poll", check=True)
    assert list(polling.json("status")["sources"]) == ["IANA"]
    polling.tables = discovery
    polling.configure()
    polling.spawn("poll", check=True)
    assert polling.show(source="NEW")

    site = new_site(root, tables=discovery + WHOIS, **options).bootstrap().start()
    eventually(lambda: "192.0.2.0/24" in site.whois("!gAS64500"))
    assert list(site.json("status")["sources"]) == ["IANA", "NEW"]
    assert [each["basis"] for each in site.status("NEW")["keys"]] == ["root"]
    peer = site.connect()
    peer.send(frame(newcomer.transaction(newcomer.route("10.0.0.0/8"), signer=key("b"))))
    peer.send(frame(root.transaction(registration(newcomer)[1] + "delete: gone\n")))
    eventually(lambda: "no longer lists NEW" in site.log)
    assert "dropped NEW 3" in site.log
    assert site.whois("!s-lc") == "A5\nIANA\nC\n"


@pytest.mark.parametrize(
    "lines", ["[discovery]\nenabled = true\n", "[sources.X]\nkeys_from_root = true\n"]
)
def test_neither_works_without_a_root(new_site, alpha, lines):
    result = new_site(alpha, tables=lines).run("status")
    assert (result.code, "node.root" in result.err) == (2, True)


def test_check_exits_as_monitoring_plug_ins_do(new_site, tmp_path):
    def check(*options):
        result = site.run("check", "--timeout", 1, *options)
        assert result.out.startswith(f"IRRMIRROR {['OK', 'WARNING', 'CRITICAL'][result.code]} - ")
        return result.code, result.out.splitlines()[0]

    alpha = Repository(time=lately())
    hub = new_site(alpha).bootstrap().start()
    site = new_site(alpha, peers=[{"address": hub.address}], depends_on=[])
    assert check()[0] == 1
    code, line = site.bootstrap() and check()
    assert (code, line.partition("|")[2].split()[0]) == (0, "ALPHA_lag=0")
    assert check("--running")[0] == 2

    def expect(code, words):
        found = check()
        assert (found[0], words in found[1]) == (code, True), found

    site.peers.append({"address": f"127.0.0.1:{free_port()}"})
    site.configure()
    expect(1, "Connection refused")
    del site.peers[0]
    site.configure()
    expect(2, "Connection refused")
    site.peers, site.peering["tls_cert"] = [], write_certificate(tmp_path / "short-lived.pem")
    site.configure()
    expect(1, "peering.tls_cert expires")
    del site.peering["tls_cert"]
    site.configure()
    site.sql("UPDATE snapshots SET imported_at = now() + interval '1 hour'")
    expect(1, "clock: ")
    site.ok("keys", "distrust", "ALPHA", alpha.key.fingerprint)
    expect(2, "no key is trusted")
    site.configure(keys=["absent.asc"])
    expect(2, "sources.ALPHA.keys")
    site.node["database_url"] = f"postgresql://127.0.0.1:{free_port()}/x"
    site.configure(keys=["ALPHA.asc"])
    expect(2, "database is unavailable")
    site.config.write_text("nonsense")
    expect(2, "not valid TOML")
