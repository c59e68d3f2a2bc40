"""Repositories and mirrors, running together."""

import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.certificates import write_certificate
from tests.support.delegations import three_repositories
from tests.support.keys import key
from tests.support.peer import eventually, free_port, submission
from tests.support.site import COMMAND, irrmirror


def test_a_route_that_needs_three_repositories_and_is_rechecked_by_two_mirrors(
    new_origin, new_site
):
    root, rir, isp = everyone = three_repositories()
    nodes = []
    for own in everyone:
        peers = [{"address": each.address} for each in nodes[-1:]]
        others = (each for each in everyone if each is not own)
        nodes.append(
            new_origin(own, *others, peers=peers, authorization="rfc2725").bootstrap().start()
        )
    mirrors = [
        new_site(*everyone, peers=[{"address": each.address}], authorization=None)
        .bootstrap()
        .start()
        for each in nodes[::2]
    ]

    assert (
        nodes[0]
        .submit(root.submitted(root.aut_num("AS7", mnt_routes="ISP::MAINT-B"), by=root.key))
        .status
        == "succeeded"
    )
    assert (
        nodes[1]
        .submit(rir.submitted(rir.inetnum("10.7.0.0/16", mnt_by="MAINT-CUSTOMER"), by=rir.key))
        .status
        == "succeeded"
    )
    nodes[2].reach(11, "IANA")
    nodes[2].reach(11, "RIR")
    route = isp.route("10.7.0.0/16", "AS7")
    assert "RIR's inetnum" in nodes[2].submit(isp.submitted(route, by=key("b"))).status
    assert (
        nodes[2]
        .submit(
            isp.submitted(route, by=[key("b"), key("customer")]), transaction_confirm_type="commit"
        )
        .status
        == "succeeded"
    )

    verdict = nodes[2].explain(11, "ISP")
    assert [(each["source"], each["sequence"]) for each in verdict["dependencies"]] == [
        ("IANA", 11),
        ("RIR", 11),
    ]
    for mirror in mirrors:
        mirror.reach(11, "ISP")
        assert mirror.explain(11, "ISP") | {"processed_at": None} == verdict | {
            "processed_at": None
        }


def test_no_number_is_used_twice_across_a_crash(new_origin, live):
    origin = new_origin(live, embedded=True).bootstrap().start()
    listener, submitter = origin.connect(), origin.submitter()
    submitter.send(
        *(submission(live.submitted(live.route(descr=n)), identifier=n) for n in range(400))
    )
    eventually(lambda: submitter.messages)
    origin.stop(signal.SIGKILL)
    eventually(lambda: listener.closed and submitter.closed)
    told = [
        int(each.fields["sequence"]) for each in submitter.messages if "sequence" in each.fields
    ]
    position = origin.counts()[0]
    assert position >= max(told + listener.sequences())
    assert origin.start().submit(live.submitted(live.route())).fields["sequence"] == str(
        position + 1
    )


def test_a_repository_restored_from_a_backup_catches_up_first(new_origin, new_site, live):
    peering = {"listen": f"127.0.0.1:{free_port()}"}
    origin = (
        new_origin(live, embedded=True, peering=peering, repository={"catch_up_wait": 50})
        .bootstrap()
        .start()
    )
    mirror = new_site(live, peers=[{"address": origin.address}]).bootstrap().start()
    state, backup = origin.folder / "state", origin.folder / "backup"

    def submit():
        return origin.submit(
            live.submitted(live.route()), transaction_confirm_type="commit"
        ).fields["sequence"]

    assert submit() == "11"
    origin.stop()
    shutil.copytree(state, backup)
    origin.start()
    assert (submit(), submit()) == ("12", "13")
    origin.stop()
    mirror.stop()
    shutil.rmtree(state)
    backup.rename(state)

    submitter = origin.start().submitter()
    submitter.send(submission(live.submitted(live.route())))
    assert (origin.counts()[0], submitter.messages) == (11, [])
    mirror.start()
    assert eventually(lambda: submitter.messages)[0].fields["sequence"] == "14"
    mirror.reach(14)
    assert mirror.status()["forks"] == 0


def test_a_mirror_is_promoted_to_repository(new_site, signing_as, live):
    promoted, other = new_site(live).bootstrap(), new_site(live).bootstrap()
    first = live.transaction(live.route())
    for site in (promoted, other):
        site.deliver(first)
    promoted.node |= signing_as(live.key)
    promoted.configure(authoritative=True)
    assert promoted.decide(live.submitted(live.route(descr="from the heir"))).sequence == 12
    assert other.verdict(promoted.issued(12))["outcome"] == "applied"


def test_tls_on_both_ports(new_origin, new_site, live, tmp_path):
    server, client, stranger = (
        write_certificate(tmp_path / f"{name}.pem") for name in ("server", "client", "stranger")
    )
    submit = {"listen": f"127.0.0.1:{free_port()}", "tls_cert": server}
    origin = (
        new_origin(live, submit=submit, peering={"tls_cert": server, "tls_client_ca": client})
        .bootstrap()
        .start()
    )
    (tmp_path / "route").write_text(live.route(mnt_by="MAINT-PW") + "password: password\n")
    to = "submit", tmp_path / "route", "--dry-run", "--to", submit["listen"]
    assert irrmirror(*to).code == 1
    assert "certificate verify failed" in irrmirror(*to, "--tls-ca", stranger).err
    assert irrmirror(*to, "--tls-ca", server).code == 0
    origin.ok("submit", tmp_path / "route")

    def poll(ca, certificate):
        peers = [{"address": origin.address, "tls_ca": ca}]
        site = new_site(live, peers=peers, peering={"tls_cert": certificate}).bootstrap()
        return site.spawn("poll").returncode, site.counts()[0]

    assert [poll(stranger, client), poll(server, stranger), poll(server, client)] == [
        (1, 10),
        (1, 10),
        (0, 11),
    ]


@pytest.fixture
def home(keyring):
    """Short, since gpg-agent's socket will be in it."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
        subprocess.run(["gpgconf", "--homedir", f"{folder}/repo/gnupg", "--kill", "all"])


def test_five_commands_from_nothing_to_a_route_on_a_mirror(home):
    def run(config, *arguments, how=subprocess.run, **options):
        return how(
            [COMMAND, "-c", f"{config}/irrmirror.toml", *arguments], cwd=home, text=True, **options
        )

    port = str(free_port())
    create = "repository", "create", "EXAMPLE", "--port", port, "--host", "irr.example.net"
    said = run("repo", *create, capture_output=True, check=True).stdout
    assert f'address = "irr.example.net:{port}"' in said
    assert "listens only on 127.0.0.1" in said
    assert "example.net" not in (home / "repo/mirror/irrmirror.toml").read_text()
    nodes = [
        run(each, "serve", how=subprocess.Popen, stderr=subprocess.PIPE)
        for each in ("repo", "repo/mirror")
    ]
    try:
        next(line for line in nodes[0].stderr if "is serving" in line)
        assert (
            run("repo", "submit", "--as-repository", "--commit", "repo/first-route.txt").returncode
            == 0
        )
        shown = run(
            "repo/mirror", "show", "EXAMPLE", "route", "192.0.2.0/24AS64500", capture_output=True
        )
        assert shown.stdout.startswith("route:          192.0.2.0/24\n")
    finally:
        for node in nodes:
            node.terminate()
            node.communicate()
    assert (
        "exists already" in run("repo", "repository", "create", "OTHER", capture_output=True).stderr
    )


def test_founding_from_a_dump_and_leaving_nothing_behind_on_failure(home, live):
    create = (
        "-c",
        home / "repo/irrmirror.toml",
        "repository",
        "create",
        "ALPHA",
        "--dump",
        home / "dump",
    )
    assert (irrmirror(*create).code, list((home / "repo").iterdir())) == (1, [])
    (home / "dump").write_text(live.route())
    assert irrmirror(*create).code == 0
    mirror = "-c", home / "repo/mirror/irrmirror.toml"
    assert irrmirror(*mirror, "snapshot", "import", home / "repo/snapshot").code == 0
    assert irrmirror(*mirror, "show", "ALPHA", "route", "192.0.2.0/24AS64500").out.endswith(
        "legacy\n"
    )


def test_submit_with_a_second_party_a_dry_run_and_a_signed_confirmation(
    new_origin, live, keyring, tmp_path
):
    first, second = keyring.generate("first"), keyring.generate("second")
    live.objects += live.maintainer("FIRST", first) + live.maintainer("SECOND", second)
    origin = new_origin(live).bootstrap().start()
    file, half = tmp_path / "objects.txt", tmp_path / "half.txt"
    text = f"{live.route(mnt_by='FIRST')}\n{live.route('::/0', mnt_by='SECOND')}"
    file.write_text(text.replace("\n", "\r\n").rstrip(), "utf-16")

    def submit(*arguments):
        return irrmirror(
            "submit",
            "--to",
            f"127.0.0.1:{origin.port_of('submissions')}",
            "--gnupg-home",
            keyring.home,
            *arguments,
        )

    alone = submit(file)  # with the default key
    assert (alone.code, "ALPHA::SECOND" in alone.out) == (1, True)
    assert "gpg did not sign" in submit(file, "--key", "nobody@example.net").err
    half.write_bytes(submit(file, "--sign-only").raw)
    assert "dry run" in submit(half, "--key", second.fingerprint, "--dry-run").out
    assert origin.counts() == (10, 0, 0)
    (tmp_path / "wrong.asc").write_text(key("x").armor)
    assert (
        "cannot be believed"
        in submit(half, "--no-sign", "--verify-with", tmp_path / "wrong.asc").err
    )
    done = submit(half, "--key", "second@example.net", "--verify-with", origin.folder / "ALPHA.asc")
    assert (done.code, origin.show()) == (0, live.route(mnt_by="FIRST"))
