"""What a new operator meets in the first hour."""

import os
import pwd
import re
import signal
import subprocess
import tempfile
import textwrap
import tomllib
from pathlib import Path

import psycopg
import pytest
import typer

from irrmirror.cli.app import app
from tests.support.peer import eventually, free_port
from tests.support.routers import write_export
from tests.support.site import COMMAND, irrmirror, toml

PASSWORD = "password: password\n"


def test_a_second_serve_on_one_folder_is_refused_and_the_first_goes_on(new_registry):
    node = new_registry()
    node.load("as-set: AS-X\nmembers: AS1\nsource: TEST\n")
    second = node.start().spawn("serve")
    assert second.returncode == 1
    assert (
        f"already serving from {node.folder}/state, as process {node.process.pid}" in second.stderr
    )
    assert "AS1" in node.whois("!iAS-X")
    node.stop(signal.SIGKILL)
    assert "AS1" in node.start().whois("!iAS-X")


def test_backup_says_when_it_replaces_a_file(site, tmp_path):
    assert "replaced" not in site.ok("backup", tmp_path / "backup")
    assert "replaced the file" in site.ok("backup", tmp_path / "backup")


@pytest.fixture
def origin(new_origin, live, tmp_path):
    write_export(tmp_path / "vrps.json", "192.0.2.0/24-24 64500")
    tables = toml("[whois]", {"listen": "127.0.0.1:0"})
    tables += toml("[rpki]", {"vrps": str(tmp_path / "vrps.json")})
    return new_origin(
        live, submit={"listen": f"127.0.0.1:{free_port()}"}, tables=tables
    ).bootstrap()


def test_submit_waits_for_as_long_as_the_node_is_starting(origin, live, tmp_path):
    (tmp_path / "route").write_text(live.route(mnt_by="MAINT-PW") + PASSWORD)
    with psycopg.connect(origin.node["database_url"]) as obstacle:
        obstacle.execute("LOCK TABLE sources")
        with (origin.folder / "node.log").open("ab") as log:
            origin.process = origin.launch([COMMAND, "-c", origin.config, "serve"], stderr=log)
        eventually((origin.folder / "state/serve.lock").exists)
        command = [COMMAND, "-c", origin.config, "submit", tmp_path / "route"]
        submitter = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        with pytest.raises(subprocess.TimeoutExpired):
            submitter.wait(12)
    assert submitter.wait(60) == 0


def test_submit_takes_text_as_people_paste_it(origin, live, tmp_path):
    def submit(text):
        (tmp_path / "pasted").write_text(text)
        origin.ok("submit", tmp_path / "pasted")
        return origin.show()

    origin.start()
    route = live.route(mnt_by="MAINT-PW") + "remarks: one\n  two\n"
    assert submit(textwrap.indent(f"\n{route}\n{PASSWORD}", "    ")) == route
    for query, word in (("192.0.2.0/24", "three"), ("!r192.0.2.0/24", "four")):
        answer = origin.whois("!sALPHA", query).removeprefix("C\n")
        assert "rpki-ov-state" in answer
        route = route.replace("one", f"one {word}")
        pasted = answer.replace("one", f"one {word}").replace("remarks:", f"{PASSWORD}remarks:")
        assert submit(pasted) == route


def test_the_port_names_what_is_wrong_with_pasted_text(origin, live):
    for text, cause in (
        (live.route() + "rpki-ov-state: valid\n", "whois adds this line"),
        (textwrap.indent(live.route(), "  "), "indented"),
    ):
        assert cause in origin.decide(live.submitted(text)).reason


def test_tls_to_a_plain_port_is_named(origin, live, tmp_path):
    (tmp_path / "route").write_text(live.route(mnt_by="MAINT-PW") + PASSWORD)
    to = f"127.0.0.1:{origin.start().port_of('submissions')}"
    result = irrmirror("submit", tmp_path / "route", "--tls", "--to", to)
    assert (result.code, "leave out --tls" in result.err) == (1, True)


def check_as_nobody(site, *options):
    os.seteuid(pwd.getpwnam("nobody").pw_uid)
    try:
        result = site.run("check", *options)
    finally:
        os.seteuid(0)
    return result.code, result.out


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_check_as_a_monitoring_user(new_registry):
    node = new_registry(toml("[http]", {"listen": f"127.0.0.1:{free_port()}"}))
    node.load("as-set: AS-X\nmembers: AS1\nsource: TEST\n")
    node.start().ok("check", "--url", node.url)  # which also imports all, while we may
    code, said = check_as_nobody(node)
    assert (code, "may not read" in said, "--url" in said) == (3, True, True)
    assert check_as_nobody(node, "--url", node.url)[0] == 0

    with tempfile.TemporaryDirectory() as public:
        Path(public).chmod(0o755)
        node.config, node.node["state_dir"] = Path(public, "toml"), str(node.folder / "state")
        node.configure()
        node.config.chmod(0o644)
        code, said = check_as_nobody(node)
        assert (code, "TEST: current" in said, "TEST_objects=1" in said) == (0, True, True)
        node.stop()
        assert check_as_nobody(node)[0] == 2
        node.tables = ""
        node.configure()
        code, said = check_as_nobody(node)
        assert (code, "may not open" in said) == (3, True)


def test_init_opens_no_port_for_peers(tmp_path):
    assert irrmirror("-c", tmp_path / "toml", "init").code == 0
    written = tomllib.loads((tmp_path / "toml").read_text())
    assert [table for table in written if "listen" in written[table]] == ["whois", "http"]


def test_the_log_says_once_that_the_rpki_widens_filters(new_cache):
    node = new_cache("192.0.2.0/24-24 64500").start()
    node.reload()
    assert node.log.count("filters also get each ROA's prefix") == 1
    chosen = new_cache(tables=toml("[query]", {"default_sources": ["TEST", "RPKI"]})).start()
    assert "filters also get" not in chosen.log


def test_a_promoted_mirror_is_told_that_nobody_can_reach_it(new_site, live, signing_as):
    site = new_site(live, peering={"listen": None}, depends_on=[]).bootstrap().start()
    site.node |= signing_as(live.key)
    site.configure(authoritative=True)
    site.reload()
    assert "peering.listen is not set" in site.log
    assert "submit.listen is not set" in site.log
    assert "WARNING: peering.listen" in site.run("check").out


def test_help_lists_every_command_by_task_and_cuts_none_short():
    commands = typer.main.get_command(app).commands
    text = irrmirror("--help").out
    assert sorted(re.findall(r"(?m)^  ([a-z]+)  +[A-Z]", text)) == sorted(commands)
    assert re.search(r"\nBuild filters:\n  expand ", text)
    groups = [name for name, command in commands.items() if hasattr(command, "commands")]
    for page in (text, *(irrmirror(name, "--help").out for name in groups)):
        assert not re.search(r"(?m)^  [a-z]+  .*\.\.\.$", page)
