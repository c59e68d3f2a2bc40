"""One operator's installation: settings, a database, commands, and perhaps a running node."""

import io
import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from http.client import HTTPConnection
from pathlib import Path
from unittest import mock

import psycopg

from irrmirror.cli import main
from irrmirror.dialect.session import Session
from irrmirror.lookup.transactions import explanation
from irrmirror.origination.originator import Originator
from irrmirror.origination.passwords import NeedsHashingError
from irrmirror.origination.submission import Submission
from irrmirror.query.catalog import Catalog
from irrmirror.query.scope import Scope
from irrmirror.registries.follower import Follower, LoggingWatcher
from irrmirror.registries.registry import Registry
from irrmirror.replication.opening import open_replicator
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import load_settings
from irrmirror.store import log, versions
from irrmirror.wire.events import Transmission
from tests.support.peer import PATIENCE, Peer, ask, eventually, submission
from tests.support.upstream import dump_of

# Point this at another installation to run the nodes of the whole suite from there.
COMMAND = os.environ.get("IRRMIRROR_COMMAND") or str(Path(sys.executable).with_name("irrmirror"))


@dataclass
class Result:
    code: int
    raw: bytes
    err: str

    @property
    def out(self):
        return self.raw.decode(errors="replace")


def irrmirror(*arguments):
    """Run a command in this process, which saves a second of imports each time."""
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO()
    argv = ["irrmirror", *map(str, arguments)]
    with (
        redirect_stdout(out),
        redirect_stderr(err),
        mock.patch("sys.argv", argv),
        mock.patch("signal.signal"),
    ):
        try:
            main()
        except SystemExit as ending:
            code = ending.code or 0
    if isinstance(code, str):
        code, _ = 1, err.write(code)
    return Result(code, out.buffer.getvalue(), err.getvalue())


def toml(table, values):
    lines = (
        f"{name} = {json.dumps(value)}\n" for name, value in values.items() if value is not None
    )
    return f"{table}\n{''.join(lines)}\n"


class Site:
    launch = subprocess.Popen

    def __init__(
        self,
        folder,
        database_url,
        repositories,
        *,
        node=None,
        peering=None,
        peers=(),
        tables="",
        special=None,
        **source,
    ):
        self.folder, self.repositories = folder, repositories
        self.config = folder / "irrmirror.toml"
        self.node = {"name": folder.name.upper(), "database_url": database_url} | (node or {})
        self.peering = {"listen": "127.0.0.1:0"} | (peering or {})
        self.peers, self.tables = list(peers), tables
        self.source = {"authorization": "mnt-by"} | source
        self.special = special or {}
        self.process = None
        self._cleanup = ExitStack()
        self._opened = self._cleanup.enter_context(ExitStack())
        folder.mkdir(parents=True)
        self.configure()

    def configure(self, **source):
        self.source |= source
        text = toml("[node]", self.node) + toml("[peering]", self.peering) + self.tables
        text += "".join(toml("[[peering.peers]]", peer) for peer in self.peers)
        for repository in self.repositories:
            (self.folder / f"{repository.name}.asc").write_text(repository.key.armor)
            table = (
                {"keys": [f"{repository.name}.asc"]}
                | self.source
                | self.special.get(repository.name, {})
            )
            text += toml(f"[sources.{repository.name}]", table)
        self.config.write_text(text)
        self.restart()

    def restart(self):
        """Forget all that is not in the database."""
        self._opened.close()
        self.__dict__.pop("replicator", None)
        self.__dict__.pop("originator", None)

    def bootstrap(self):
        for repository in self.repositories:
            repository.write_snapshot(self.folder / "snapshot")
        self.ok("snapshot", "import", self.folder / "snapshot")
        return self

    def run(self, *arguments):
        return irrmirror("--config", self.config, *arguments)

    def ok(self, *arguments):
        result = self.run(*arguments)
        assert result.code == 0, result.err
        return result.out

    def spawn(self, *arguments, **options):
        """Run the installed command."""
        command = [COMMAND, "--config", self.config, *map(str, arguments)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
        assert "Traceback" not in result.stderr, result.stderr
        return result

    def json(self, *arguments):
        return json.loads(self.ok(*arguments, "--json"))

    def status(self, source="ALPHA"):
        return self.json("status")["sources"][source]

    def counts(self, source="ALPHA"):
        if self._is_open:
            progress = self.replicator.survey()[source]
            return progress.sequence, progress.held, progress.state.failed
        status = self.status(source)
        return status["sequence"], status["held"], status["failed"]

    def explain(self, sequence, source="ALPHA"):
        if self._is_open:
            with self.replicator.database.reading() as connection:
                progress = self.replicator.survey()[source]
                return explanation(connection, progress, sequence, False).as_json()
        return self.json("explain", source, sequence)

    @property
    def _is_open(self):
        """Then the most frequent questions need not go through a command, which saves much time."""
        return "replicator" in self.__dict__

    def show(self, class_name="route", name="192.0.2.0/24AS64500", at=None, source="ALPHA"):
        result = self.run(
            "show", source, class_name, name, *(["--at", at] if at is not None else [])
        )
        assert result.code in (0, 1), result.err
        return result.out if result.code == 0 else None

    def reach(self, sequence, source="ALPHA"):
        eventually(lambda: self.status(source)["sequence"] >= sequence, f"{source} {sequence}")

    @cached_property
    def replicator(self):
        return self._opened.enter_context(open_replicator(load_settings(self.config)))

    def deliver(self, *texts):
        """Replicate without a node or a socket."""
        receipts = []
        while len(receipts) < len(texts):
            receipts += self.replicator.receive(
                [Transmission("plain", t) for t in texts[len(receipts) :]]
            )
        self.replicator.settle()
        return receipts

    def verdict(self, text):
        self.deliver(text)
        source, sequence = re.match(rb"\S+ (\S+)\s+\S+ (\d+)", text).groups()
        return self.explain(int(sequence), source.decode())

    @property
    def log(self):
        return (self.folder / "node.log").read_text()

    def start(self):
        earlier = self.log.count("is serving") if self.process else 0
        with (self.folder / "node.log").open("ab") as output:
            self.process = self.launch([COMMAND, "--config", self.config, "serve"], stderr=output)
        eventually(
            lambda: self.log.count("is serving") > earlier or self.process.poll() is not None
        )
        assert self.process.poll() is None, self.log
        return self

    def reload(self):
        """Returns what the node has to say about it."""
        earlier = len(self.log)
        self.process.send_signal(signal.SIGHUP)
        return eventually(lambda: re.search("the settings are .*", self.log[earlier:]))[0]

    def sql(self, statement, *values):
        with psycopg.connect(self.node["database_url"]) as connection:
            cursor = connection.execute(statement, values)
            return cursor.description and cursor.fetchall()

    def port_of(self, service):
        return int(re.findall(rf"listening for {service} on \S+:(\d+)", self.log)[-1])

    @property
    def port(self):
        return self.port_of("peers")

    @property
    def address(self):
        return f"127.0.0.1:{self.port}"

    def connect(self, host="127.0.0.1", origin=None, reading=True):
        peer = Peer(
            socket.create_connection((host, self.port), source_address=origin and (origin, 0)),
            reading,
        )
        self._cleanup.callback(peer.close)
        if reading:
            eventually(lambda: peer.messages or peer.closed, "a first request")
        return peer

    def whois(self, *queries, service="whois clients"):
        return ask(self.port_of(service), *queries)

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port_of('HTTP')}"

    def get(self, path, method="GET", **headers):
        """The status code, and the body as text."""
        with closing(HTTPConnection("127.0.0.1", self.port_of("HTTP"), PATIENCE)) as connection:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            return response.status, response.read().decode("utf-8", "surrogateescape")

    def session(self):
        """A whois client's, without a node."""
        settings = load_settings(self.config)
        catalog = Catalog(self.replicator.database, settings)
        if refresher := Refresher.of(settings):
            catalog.roas = refresher.current()
        catalog.refresh()
        return Session(catalog, Scope.of(settings))

    def load(self, *objects, source="TEST", options=()):
        (self.folder / "dump").write_bytes(dump_of(objects))
        return self.ok("load", source, self.folder / "dump", *options)

    def follow(self, source="TEST"):
        """One poll of an ordinary registry, without a node. Returns what went wrong."""
        state_dir = self.folder / "state"
        return Follower(Registry(self.replicator, source, state_dir, LoggingWatcher())).poll()

    def objects(self, source="TEST"):
        with self.replicator.database.reading() as connection:
            state = self.replicator.survey()[source].state
            found = versions.everything(connection, state.id, state.sequence)
            return sorted(text.decode("latin-1") for *_, text in found)

    def submitter(self):
        peer = Peer(socket.create_connection(("127.0.0.1", self.port_of("submissions"))))
        self._cleanup.callback(peer.close)
        return peer

    def submit(self, text, **options):
        """Over the socket. Returns the confirmation."""
        submitter = self.submitter()
        submitter.send(submission(text, **{"source": self.repositories[0].name} | options))
        return eventually(lambda: submitter.messages)[0]

    def decide(self, text, source="ALPHA", **options):
        """Without a node or a socket."""
        waiting = Submission(text.encode(), datetime.now(UTC), **options)
        while isinstance(turn := self.originator.process(source, [waiting])[0], NeedsHashingError):
            self.originator.passwords.check(waiting, turn.maintainer, turn.hashes)
        return turn

    @cached_property
    def originator(self):
        return Originator(self.replicator)

    def issued(self, sequence, source="ALPHA"):
        with self.replicator.database.reading() as connection:
            return log.read(connection, self.replicator.ids[source], sequence).text

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(PATIENCE)

    def close(self):
        self._cleanup.close()
        if self.process:
            if self.process.poll() is None:
                assert self.stop() == 0, self.log
            assert "Traceback" not in self.log, self.log
