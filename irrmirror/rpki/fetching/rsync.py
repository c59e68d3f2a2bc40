"""Mirrors one rsync module with the `rsync` program, and indexes what it leaves."""

import hashlib
import os
import resource
import selectors
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from irrmirror.download.addresses import Objection, UnresolvedError, addresses_of
from irrmirror.errors import printable
from irrmirror.rpki.fetching.copies import Copy, Folders
from irrmirror.rpki.fetching.limits import SILENCE_SECONDS, Deadline, FetchFailure, Limits
from irrmirror.rpki.objects.uris import MAX_URI_LENGTH, Uri

MAX_FOLDER_DEPTH = 32

_MAX_MEMORY = 2 << 30  # a server can send a list of files that never ends
_FILE_LINE_MARK = b"\x01"  # a server cannot forge it: rsync escapes it in what the server says
# Exit codes. After a partial transfer, each manifest says whether its own files have all come.
_PARTIAL = (23, 24)
_NO_CONNECTION = (10, 12, 30, 35)
_OPTIONS = (
    "--times",
    "--modify-window=-1",  # a manifest is often reissued at the same size
    "--no-motd",
    "--chmod=Du=rwx,Fu=rw,go=",
    f"--timeout={2 * SILENCE_SECONDS}",
    "--contimeout=10",
    f"--out-format={_FILE_LINE_MARK.decode()}%l",
)
_TREE_OPTIONS = (
    "--recursive",  # and not --links or --devices: only files and folders are made
    "--delete",
    f"--exclude=/{'*/' * (MAX_FOLDER_DEPTH + 1)}",
    "--include=*/",
    "--include=*.???",
    "--exclude=*",
)
_running: set[subprocess.Popen[bytes]] = set()


class _ServerFailure(FetchFailure):
    """rsync has failed or timed out, and the files that have come so far are kept.

    After any other `FetchFailure`, such as a limit on size, nothing is kept.
    """


def synchronize(module: Uri, objection: Objection, home: Path, limits: Limits) -> Copy:
    """Bring the copy in `home` up to date, and return it.

    `objection` decides which IP addresses may be called.
    """
    try:
        try:
            _run(module, objection, f"{home}/files/", _TREE_OPTIONS, limits)
        except _ServerFailure:
            scan(module, home, limits)  # the next attempt goes on from here
            raise
        return scan(module, home, limits)
    except (FetchFailure, OSError) as error:
        if not isinstance(error, _ServerFailure):  # the index no longer says what is there
            shutil.rmtree(home, ignore_errors=True)
        raise


def fetch_file(uri: Uri, objection: Objection, scratch: Path, limits: Limits) -> bytes:
    """Download one file, by way of a temporary folder in `scratch`."""
    with TemporaryDirectory(dir=scratch) as folder:
        _run(uri, objection, f"{folder}/file", (), limits)
        if not (path := Path(folder, "file")).is_file():
            raise FetchFailure("it is no plain file, or too large")
        return path.read_bytes()


def stop_all() -> None:
    """Kill every rsync process that this module has started and that still runs."""
    for process in list(_running):
        _kill(process)


def scan(module: Uri, home: Path, limits: Limits) -> Copy:
    """Index the files that rsync has left, save the index if it has changed, and return the copy.

    Only a file whose size or date has changed is read.
    """
    old, folders = Copy.load(home), Folders()
    objects = size = 0
    pending = [(str(module), f"{home}/files")] if (home / "files").is_dir() else []
    while pending:
        uri, path = pending.pop()
        before, listing = old.folders.get(uri, {}), {}
        with os.scandir(path) as entries:
            for entry in entries:
                objects += 1
                if len(uri) + len(entry.name) > MAX_URI_LENGTH:
                    raise FetchFailure(f"it has a path of more than {MAX_URI_LENGTH:,} characters")
                if entry.is_dir(follow_symlinks=False):
                    pending.append((f"{uri}{entry.name}/", entry.path))
                elif entry.is_file(follow_symlinks=False):
                    status, known = entry.stat(), before.get(entry.name)
                    size += status.st_size
                    if known and (known[1], known[2]) == (status.st_size, status.st_ctime_ns):
                        listing[entry.name] = known
                    elif status.st_size <= limits.object_size:
                        digest = hashlib.sha256(Path(entry.path).read_bytes()).hexdigest()
                        listing[entry.name] = digest, status.st_size, status.st_ctime_ns
        limits.check_total(objects, size)
        if listing:
            folders[uri] = listing
    if folders == old.folders:
        return old
    new = Copy(home, folders)
    new.save()
    return new


def _run(
    uri: Uri, objection: Objection, destination: str, extra_options: tuple[str, ...], limits: Limits
) -> None:
    """Run rsync against each of the host's addresses in turn, until one answers."""
    if not (program := shutil.which("rsync")):
        raise _ServerFailure("the rsync program is not installed")
    deadline = Deadline(limits.seconds)
    options = (*_OPTIONS, *extra_options, f"--max-size={limits.object_size}")
    for host in _hosts(uri, objection):
        source = f"rsync://{host}:{uri.port}{uri.path}"
        code, complaint = _run_within_limits(
            [program, *options, "--", source, destination], deadline, limits
        )
        if code == 0 or (code in _PARTIAL and _has_anything(Path(destination))):
            return
        if code not in _NO_CONNECTION:
            break
    raise _ServerFailure(complaint or f"rsync has ended with status {code}")


def _hosts(uri: Uri, objection: Objection) -> list[str]:
    """Return the host's addresses that may be called, or its name if only a proxy may know it."""
    try:
        addresses = addresses_of(uri.host, objection)
    except UnresolvedError:
        if "RSYNC_PROXY" not in os.environ:
            raise
        return [uri.host]
    return [f"[{address}]" if address.version == 6 else str(address) for address in addresses]


def _has_anything(path: Path) -> bool:
    return path.is_file() or (path.is_dir() and any(path.iterdir()))


def _run_within_limits(command: list[str], deadline: Deadline, limits: Limits) -> tuple[int, str]:
    """Run rsync, and count the files that it reports. Return its exit code and first complaint."""
    # Of the user's rsync settings only the proxy applies, and it never asks for a password.
    environment = {"LC_ALL": "C", "RSYNC_PASSWORD": "", "USER": "nobody"}
    if proxy := os.environ.get("RSYNC_PROXY"):
        environment["RSYNC_PROXY"] = proxy
    objects, size, complaint = 0, 0, ""
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=environment,
    ) as process:
        _running.add(process)
        try:
            if sys.platform == "linux":
                with suppress(OSError):
                    resource.prlimit(process.pid, resource.RLIMIT_AS, (_MAX_MEMORY, _MAX_MEMORY))
            for line in _output_lines(process, deadline):
                if line.startswith(_FILE_LINE_MARK) and line[1:20].isdigit():
                    objects, size = objects + 1, size + int(line[1:20])
                    limits.check_total(objects, size)
                elif not complaint and line.startswith((b"rsync", b"@ERROR")):
                    complaint = printable(line[:200].decode(errors="replace"))
            return process.wait(), complaint
        finally:
            _running.discard(process)
            _kill(process)


def _output_lines(process: subprocess.Popen[bytes], deadline: Deadline) -> Iterator[bytes]:
    assert process.stdout
    rest = b""
    with selectors.DefaultSelector() as selector:
        selector.register(process.stdout, selectors.EVENT_READ)
        while True:
            try:
                if not selector.select(deadline.left()):
                    continue
            except FetchFailure as error:
                raise _ServerFailure(str(error)) from None
            if not (chunk := os.read(process.stdout.fileno(), 1 << 16)):
                return
            *lines, rest = (rest[:1000] + chunk).split(b"\n")
            yield from lines


def _kill(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        process.kill()
