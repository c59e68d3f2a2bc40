"""Commands beside a running node: it answers for them, and nobody can tell but by the time."""

import json
import os
import pwd
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from unittest import mock

import psycopg
import pytest
from sqlalchemy import select

from irrmirror import __version__
from irrmirror.cli import node_client
from irrmirror.command_socket import Answer, Request, identity, socket_path
from tests.support.peer import PATIENCE, eventually
from tests.support.routers import write_export
from tests.support.site import COMMAND, Site, irrmirror, toml
from tests.support.upstream import record, route

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
NOBODY = pwd.getpwnam("nobody")

DEBUG = {"log_level": "debug"}
AS_SET = record("as-set", "AS-T", members="AS64500, AS-GONE")
ODD_ROUTE = route(4).encode().replace(b"Test", b"Z\xfcrich \x1b[2J")
SHOW = "show", "TEST", "route", "10.0.4.0/24AS64500"

ANSWERED = [
    " ".join(SHOW),
    "show TEST route 10.9.9.0/24AS64500",
    "show TEST route nonsense",
    "expand AS-T",
    "expand AS-T --json -4",
    "expand AS-T --as-numbers --sources TEST",
    "expand AS-T --at TEST:1",
    "expand AS-NONE",
    "why AS-T 10.0.1.0/24",
    "why AS-T 10.0.2.0/24",
    "why AS-T 10.0.2.0/24 --json",
    "diff AS-T --since TEST:1",
    "diff AS-T --since 7d --json",
    "query !gAS64500",
    "query -i origin AS64500",
    "query !gAS1",
    "validity 10.0.2.0/24 AS64500",
    "validity 10.0.1.0/24 64500 --json",
]
DECLINED = [
    "status --help",
    "query -rh",
    "status --install-completion",
    "show TEST",
    "show GAMMA route 10.0.4.0/24AS64500",
    "expand AS-T --sources GAMMA",
    "expand AS-T --sources EMPTY",
]


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """A busy machine must not look like a node that hangs."""
    monkeypatch.setattr(node_client, "_SILENCE_SECONDS", PATIENCE)


@pytest.fixture
def new_node(new_site):
    """A site with the source TEST, and neither [whois] nor [http] unless `tables` has them."""

    def create(tables="", node=None, **options):
        tables = toml("[sources.TEST]", {}) + tables
        site = new_site(tables=tables, node=DEBUG | (node or {}), **options)
        site.load(AS_SET, route(1), ODD_ROUTE)
        return site

    return create


@pytest.fixture
def node(new_node):
    return started(new_node())


def started(site, *arguments):
    site.start()
    eventually(lambda: is_answered(site, *arguments or ["status"]), "an answer from the node")
    return site


def is_answered(site, *arguments):
    return node_client.ask_node(site.config, list(arguments)) is not None


def answered(site, *arguments):
    """Run a command, and make sure that the node did the work."""
    with mock.patch("irrmirror.cli.app.app", side_effect=AssertionError(site.log)):
        return site.run(*arguments)


def declined(site, why, *arguments):
    """Run a command, and make sure that the node left the work to it."""
    earlier = len(site.log)
    result = site.run(*arguments)
    assert f"declined a command: {why}" in site.log[earlier:]
    return result


def alone(site, *arguments):
    with mock.patch("irrmirror.cli.ask_node", return_value=None):
        return site.run(*arguments)


def exchange(site, data):
    with socket_path(site.folder / "state") as path, socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(PATIENCE)
        connection.connect(str(path))
        connection.sendall(data)
        return connection.makefile("rb").read()


def request(site, *arguments):
    return Request(__version__, identity(site.config), list(arguments), None)


@pytest.mark.parametrize("ports", ["", toml("[whois]", {"listen": "127.0.0.1:0"})], ids=len)
def test_commands_say_the_same_with_a_node_and_without(new_node, tmp_path, ports):
    write_export(tmp_path / "vrps.json", "10.0.1.0/24 64500", "10.0.2.0/23 64501")
    tables = toml("[rpki]", {"vrps": str(tmp_path / "vrps.json")}) + toml("[sources.EMPTY]", {})
    site = new_node(tables + ports)
    site.load(AS_SET, route(1), route(2), ODD_ROUTE)
    without = {line: site.run(*line.split()) for line in ANSWERED + DECLINED}
    assert {without[line].code for line in ANSWERED} == {0, 1}
    assert "+ 10.0.2.0/24" in without["diff AS-T --since TEST:1"].out  # although it is invalid

    started(site, "validity", "10.0.1.0/24", "AS64500")
    for line in ANSWERED:
        assert answered(site, *line.split()) == without[line], line
    for line in DECLINED:
        assert declined(site, "", *line.split()) == without[line], line
    for line in ("status", "status --json", "query !J-*"):
        assert answered(site, *line.split()) == alone(site, *line.split()), line


def test_a_command_that_is_answered_imports_no_library(node):
    script = (
        "import atexit, sys; before = set(sys.modules);"
        "atexit.register(lambda: print(*set(sys.modules) - before, file=sys.stderr));"
        "from irrmirror.cli import main; main()"
    )
    command = [sys.executable, "-c", script, "-c", node.config, "status"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stdout.startswith("MIRROR1 is running.")
    packages = {name.partition(".")[0] for name in result.stderr.split()}
    assert packages - sys.stdlib_module_names == {"irrmirror"}


def test_the_settings_are_found_however_they_are_named(node, monkeypatch, tmp_path):
    (tmp_path / "link").symlink_to(node.folder)
    monkeypatch.setattr("irrmirror.cli.app.app", None)
    monkeypatch.delenv("IRRMIRROR_CONFIG", raising=False)
    monkeypatch.chdir(node.folder)
    assert irrmirror("status").code == 0
    monkeypatch.chdir(tmp_path)
    assert irrmirror("status", "--config=link/irrmirror.toml").code == 0
    monkeypatch.setenv("IRRMIRROR_CONFIG", "mirror1/../link/irrmirror.toml")
    assert irrmirror("status").code == 0


def test_settings_from_a_pipe_are_left_for_the_command(node):
    text = node.config.read_text().replace("[node]", f'[node]\nstate_dir = "{node.folder}/state"')
    command = [COMMAND, "--config", "/dev/stdin", "expand", "AS-T"]
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    assert result.stdout == "10.0.1.0/24\n10.0.4.0/24\n"


def test_text_is_escaped_for_the_callers_terminal(node):
    on_terminal = request(node, *SHOW)._replace(terminal_encoding="ascii")
    [(_, text)] = Answer.decode(exchange(node, on_terminal.encode())).output
    assert "Z\\xfcrich \\x1b[2J" in text
    assert answered(node, *SHOW).raw == ODD_ROUTE


def test_a_closed_pipe_ends_the_command_quietly(node):
    reading, writing = os.pipe()
    os.close(reading)
    command = [COMMAND, "--config", node.config, *SHOW]
    result = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (result.returncode, result.stderr) == (1, b"")
    assert "answered the command show" in node.log


def test_commands_at_once_get_their_own_answers(node):
    def ask(number):
        asked = request(node, "why", "AS-T", f"10.1.{number}.0/24")
        return Answer.decode(exchange(node, asked.encode()))

    with ThreadPoolExecutor(4) as threads:
        for number, answer in enumerate(threads.map(ask, range(40))):
            assert answer.error == f"10.1.{number}.0/24 is not in AS-T"
            assert answer.output == [["stderr", "irrmirror: not found: AS-GONE\n"]]


@pytest.mark.parametrize("ports", ["", toml("[whois]", {"listen": "127.0.0.1:0"})], ids=len)
def test_a_change_shows_in_the_next_command_even_if_the_node_has_not_heard(new_node, ports):
    node = started(new_node(ports))
    with mock.patch("irrmirror.store.presence._NOTIFY", select(1)):
        for number in range(5, 9):
            node.load(AS_SET, route(number), options=["--force"])
            assert answered(node, "expand", "AS-T").out == f"10.0.{number}.0/24\n"


def test_a_snapshot_that_replaces_a_source_shows_in_the_next_command(new_site, alpha):
    site = started(new_site(alpha, node=DEBUG).bootstrap())
    site.deliver(alpha.transaction(alpha.route()))
    assert answered(site, "query", "!gAS64500").out == "192.0.2.0/24\n"
    site.ok("snapshot", "import", site.folder / "snapshot", "--replace")
    assert answered(site, "query", "!gAS64500").code == 1


def test_new_roas_show_in_the_next_command(new_node, tmp_path):
    write_export(path := tmp_path / "vrps.json", "10.0.1.0/24 64500")
    node = started(new_node(toml("[rpki]", {"vrps": str(path)})), "expand", "AS-T")
    for origin, state in [(64501, "invalid"), (64500, "valid")] * 2:
        write_export(path, f"10.0.1.0/24 {origin}")
        assert node.json("validity", "10.0.1.0/24", "AS64500")["state"] == state
        assert ("10.0.1.0/24" in node.ok("expand", "AS-T")) == (state == "valid")
        eventually(lambda: is_answered(node, "expand", "AS-T"))


def test_edited_settings_are_the_commands_own_until_the_node_reloads(new_node):
    test, other = toml("[sources.TEST]", {}), toml("[sources.OTHER]", {})
    node = started(new_node(other))
    node.config.write_text(node.config.read_text() + "# a remark\n")
    assert answered(node, "status").code == 0
    for tables, names in [(other + test, ["OTHER", "TEST"]), (test, ["TEST"])]:
        node.tables = tables
        node.configure()
        result = declined(node, "the settings have changed", "status", "--json")
        assert list(json.loads(result.out)["sources"]) == names
        node.reload()
        assert answered(node, "status", "--json") == result
    node.config.write_text(node.config.read_text() + "colour = 1\n")
    assert declined(node, "", "status").code == 2


def test_another_settings_file_with_the_same_state_folder_is_not_answered(node):
    other = node.folder / "other.toml"
    other.write_text(node.config.read_text().replace("MIRROR1", "OTHER"))
    assert irrmirror("-c", other, "status").out.startswith("OTHER is running.")
    assert "declined a command: it has another settings file" in node.log


def test_a_node_of_another_version_is_not_used(node, monkeypatch):
    monkeypatch.setattr(node_client, "__version__", "99.0")
    assert declined(node, "it is of another version", *SHOW).raw == ODD_ROUTE


def test_the_socket_runs_no_command_that_changes_anything(node):
    for arguments in (["source", "remove", "TEST", "--purge"], ["serve"], ["../app"]):
        assert exchange(node, request(node, *arguments).encode()).strip() == b""
    assert node.log.count("declined a command: a node does not run") == 3


def test_a_request_that_cannot_be_read_is_declined(node):
    good = request(node, "status")
    malformed = [good._replace(arguments=wrong).encode() for wrong in ([], ["show", 1], None)]
    for line in (b"\n", b"\xff\n", b"[]\n", b'{"version": "2"}\n', b"[" * 9999 + b"\n", *malformed):
        assert exchange(node, line) == b""
    assert answered(node, "status").code == 0


@pytest.mark.parametrize("reply", [b"", b"\n\n", b'{"output": [["stdout", "MIRROR1 is r', b"[1]"])
def test_an_answer_that_is_cut_short_is_not_printed(new_node, reply):
    site = new_node()

    def serve():
        with listener.accept()[0] as connection:
            connection.recv(4096)
            connection.sendall(reply)

    (site.folder / "state").mkdir(exist_ok=True)
    with socket_path(site.folder / "state") as path, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
        listener.listen()
        (thread := threading.Thread(target=serve, daemon=True)).start()
        assert site.ok("status").startswith("MIRROR1 is not running.")
        thread.join(PATIENCE)
        assert not thread.is_alive()


def test_the_socket_goes_with_the_node_and_one_left_by_a_crash_does_no_harm(node):
    path = node.folder / "state/node.sock"
    node.stop(signal.SIGKILL)
    assert path.is_socket()
    assert node.run(*SHOW).raw == ODD_ROUTE
    started(node).stop()
    assert not path.exists()
    started(node)
    path.unlink()
    assert (node.run(*SHOW).raw, node.stop()) == (ODD_ROUTE, 0)


def test_a_node_that_cannot_open_the_socket_serves_without(new_node):
    site = new_node()
    (site.folder / "state/node.sock").mkdir(parents=True)
    site.start()
    eventually(lambda: "commands will be slower" in site.log)
    assert site.run(*SHOW).raw == ODD_ROUTE


def test_poll_leaves_the_nodes_socket_alone(new_node, upstream):
    upstream.publish_dump(5, route(1))
    site = new_node()
    site.tables = toml("[sources.TEST]", upstream.dumps)
    site.configure()
    started(site).spawn("poll")
    assert answered(site, "status").code == 0


def test_a_long_state_path(new_node):
    node = started(new_node(node={"state_dir": "long, and with spaces " * 9 + "/state"}))
    assert answered(node, *SHOW).raw == ODD_ROUTE


def test_a_node_that_hangs_is_given_up(node, monkeypatch):
    monkeypatch.setattr(node_client, "_SILENCE_SECONDS", 0.1)
    node.process.send_signal(signal.SIGSTOP)
    try:
        assert node.run(*SHOW).raw == ODD_ROUTE
    finally:
        node.process.send_signal(signal.SIGCONT)


def test_slow_commands_are_waited_for_and_hold_up_nobody(node):
    with ExitStack() as stack:
        blocker = stack.enter_context(psycopg.connect(node.node["database_url"]))
        blocker.execute("LOCK TABLE versions")
        path = stack.enter_context(socket_path(node.folder / "state"))
        replies = []
        for _ in range(4):
            connection = stack.enter_context(socket.socket(socket.AF_UNIX))
            connection.settimeout(PATIENCE)
            connection.connect(str(path))
            connection.sendall(request(node, "expand", "AS-T").encode())
            replies.append(connection.makefile("rb"))
            assert replies[-1].read(2) == b"\n\n"  # so the reactor is free
        assert exchange(node, request(node, "status").encode()) == b""
        assert "declined a command: the node is busy" in node.log
        blocker.rollback()
        for reply in replies:
            assert Answer.decode(reply.read()).output[0] == ["stdout", "10.0.1.0/24\n10.0.4.0/24\n"]


def test_a_node_without_its_database_leaves_the_error_to_the_command(node):
    url = node.node["database_url"]
    name = psycopg.conninfo.conninfo_to_dict(url)["dbname"]
    with psycopg.connect(url, dbname="postgres", autocommit=True) as admin:
        admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        try:
            admin.execute(
                "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = %s",
                [name],
            )
            result = declined(node, "the database is unavailable", "expand", "AS-T")
            assert (result, result.code) == (alone(node, "expand", "AS-T"), 1)
        finally:
            admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    eventually(lambda: is_answered(node, "expand", "AS-T"))


def test_the_socket_is_closed_to_other_users(new_node, monkeypatch):
    monkeypatch.setattr(Site, "launch", staticmethod(partial(subprocess.Popen, umask=0)))
    node = started(new_node())
    assert (node.folder / "state/node.sock").stat().st_mode & 0o777 == 0o600


@as_root
def test_a_socket_is_believed_only_if_it_is_ours_or_the_folders_owners(node):
    os.chown(node.folder / "state/node.sock", NOBODY.pw_uid, -1)
    assert not is_answered(node, "status")
    os.chown(node.folder / "state", NOBODY.pw_uid, -1)
    assert is_answered(node, "status")


def test_a_backup_leaves_the_socket_out(node, new_node):
    node.ok("backup", node.folder / "backup")
    other = new_node()
    other.ok("restore", node.folder / "backup", "--replace")
    assert not (other.folder / "state/node.sock").exists()
