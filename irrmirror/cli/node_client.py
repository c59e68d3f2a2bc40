"""Asks the running node to run a command, and prints its answer.

The node has done the imports, opened the database and built the indexes, which is nearly all that
these commands cost. So this module does without Typer and without the settings' model. It only has
to find the socket: the node checks the arguments and the settings, and declines if in doubt.
"""

import os
import socket
import sys
from pathlib import Path

from irrmirror import __version__
from irrmirror.command_socket import COMMANDS, Answer, Request, identity, socket_path
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.settings_toml import DEFAULT_STATE_DIR, read_toml

_SILENCE_SECONDS = 2  # a node that is at work says so more often


def ask_node(settings_file: Path, arguments: list[str]) -> Answer | None:
    """Return the running node's answer, or None if the command has to do the work itself."""
    if not (arguments and arguments[0] in COMMANDS and sys.stdout):
        return None
    try:
        if not (state_dir := _state_dir(settings_file)):
            return None
        encoding = sys.stdout.encoding if sys.stdout.isatty() else None
        request = Request(__version__, identity(settings_file), arguments, encoding)
        return Answer.decode(_exchange(state_dir, request.encode()))
    except (OSError, TypeError, ValueError):  # no node, or one that is silent or has declined
        return None


def print_answer(answer: Answer) -> None:
    """Print what the command has printed in the node, and raise the error that it has raised."""
    try:
        for stream, text in answer.output:
            if stream == "bytes":
                sys.stdout.flush()
                sys.stdout.buffer.write(text.encode("latin-1"))
                sys.stdout.buffer.flush()
            elif stream == "stdout":
                # By lines, or with PYTHONUNBUFFERED a pipe that closes midway would go unnoticed.
                sys.stdout.writelines(text.splitlines(keepends=True))
            else:
                print(text, end="", file=sys.stderr)
    except BrokenPipeError:  # as after `| head`; end without a word, as Typer does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    if answer.error is not None:
        raise IrrmirrorError(answer.error)


def _state_dir(settings_file: Path) -> Path | None:
    """Return the state folder, or None if the settings have a fault for the command to report."""
    if not settings_file.is_file():  # a pipe can be read only once
        return None
    try:
        written = read_toml(settings_file)["node"].get("state_dir", DEFAULT_STATE_DIR)
        return settings_file.parent / Path(written).expanduser()
    except (UsageError, KeyError, AttributeError, RuntimeError):
        return None


def _exchange(state_dir: Path, request: bytes) -> bytes:
    """Send a request to the node, and return all that it sends back."""
    with socket_path(state_dir) as path, socket.socket(socket.AF_UNIX) as connection:
        if path.lstat().st_uid not in (os.geteuid(), state_dir.stat().st_uid):
            raise PermissionError("the socket is neither ours nor the folder's owner's")
        connection.settimeout(_SILENCE_SECONDS)
        connection.connect(os.fspath(path))
        connection.sendall(request)
        with connection.makefile("rb") as reply:
            return reply.read()
