"""The `irrmirror` command.

`commands` has one module for each command, and `app` lists them for `help`. They share `arguments`,
`output`, a `progress_bar`, and a few `summaries`.

A few commands are first offered to the running node, by `node_client`. There `in_node` runs the
same module, and `recording` collects what it prints.
"""

import atexit
import gc
import os
import signal
import sys
from pathlib import Path
from types import FrameType

from irrmirror.cli.node_client import ask_node, print_answer
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.settings_toml import DEFAULT_FILE, FILE_VARIABLE


def main() -> None:
    """Run the command in `sys.argv`, and turn its errors into messages and exit statuses."""
    gc.set_threshold(50_000, 20, 10)  # we make many objects and few cycles
    atexit.register(gc.freeze)  # or the end is spent collecting what is about to vanish
    # numpy would start a thread on each core for linear algebra, of which we do none.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Huge pages made the first large answer after a pause take twice as long.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    # Ending by an exception lets the embedded database be stopped in good order.
    signal.signal(signal.SIGTERM, _exit)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signal.signal(signal.SIGHUP, _hang_up)
    try:
        _run(_with_config_first(sys.argv[1:]))
    except IrrmirrorError as error:
        for line in str(error).splitlines():
            print(f"irrmirror: {line}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"irrmirror: {where}{error.strerror or error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


def _run(arguments: list[str]) -> None:
    """Have the running node run the command, or else run it here. Either way, exit."""
    if answer := ask_node(*_split_config(arguments)):
        print_answer(answer)
        sys.exit(0)
    from irrmirror.cli.app import app  # slow to import

    app(arguments, prog_name="irrmirror")


def _split_config(arguments: list[str]) -> tuple[Path, list[str]]:
    """Return the settings file, and the arguments that follow `--config`."""
    match arguments:
        case ["-c" | "--config", path, *rest]:
            return Path(path), rest
        case [first, *rest] if first.startswith("--config="):
            return Path(first.partition("=")[2]), rest
    return Path(os.environ.get(FILE_VARIABLE) or DEFAULT_FILE), arguments


def _with_config_first(arguments: list[str]) -> list[str]:
    """Move `--config` to the front. It belongs to no one command, and people put it anywhere."""
    for at, word in enumerate(arguments):
        if word == "--":
            break
        if word in ("-c", "--config") or word.startswith("--config="):
            end = at + (1 if "=" in word else 2)
            return (
                arguments[at:end] + arguments[:at] + arguments[end:]
                if end <= len(arguments)
                else arguments
            )
    return arguments


def _exit(number: int, _frame: FrameType | None) -> None:
    sys.exit(128 + number)


def _hang_up(_number: int, _frame: FrameType | None) -> None:
    os.kill(os.getpid(), signal.SIGTERM)  # which the reactor handles, if it is running
