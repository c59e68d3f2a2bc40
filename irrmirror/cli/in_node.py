"""Runs a command inside the node, for the `node_client` that has asked. It blocks."""

import re
from importlib import import_module

from typer.main import get_group

from irrmirror.cli.arguments import NODE
from irrmirror.cli.recording import Recording
from irrmirror.command_socket import COMMANDS, Answer, Request
from irrmirror.errors import IrrmirrorError, TemporaryError, UsageError, quoted
from irrmirror.query.errors import NotReadyError
from irrmirror.query.service import QueryService

_HELP = re.compile(r"--help|-(?!-).*h")  # also among other letters, as in -4h


def run_command(request: Request, node: QueryService) -> Answer:
    """Run a command on the node's database and indexes, and return what it has printed.

    Raise an IrrmirrorError if the command might fare otherwise by itself: it can start the embedded
    database or fetch ROAs, and it words help and wrong usage for its own terminal and paths.
    """
    name, *arguments = request.arguments
    if name not in COMMANDS:
        raise UsageError(f"a node does not run {quoted(name)}")
    if any(map(_HELP.match, arguments)):
        raise UsageError("it may be asking for help")
    # Built anew each time, because Typer keeps the arguments of a call in the command.
    command = get_group(import_module(f"irrmirror.cli.commands.{name}").app).commands[name]
    try:
        context = command.make_context(name, arguments)
    except Exception:  # Typer's versions have no public class in common for wrong usage
        raise UsageError("its arguments are wrong") from None
    context.meta[NODE] = node
    recording = Recording(request.terminal_encoding)
    try:
        with recording, context:
            command.invoke(context)
    except (NotReadyError, TemporaryError, UsageError):
        raise
    except IrrmirrorError as error:
        return Answer(recording.output(), str(error))
    return Answer(recording.output(), None)
