"""The `irrmirror` command.

`commands` has one module for each command, and `app` lists them for `help`. They share `arguments`,
`output`, a `progress_bar`, and a few `summaries`.
"""

import atexit
import gc
import os
import signal
import sys
from types import FrameType

from irrmirror.errors import IrrmirrorError, UsageError


def main() -> None:
    """Run the command in `sys.argv`, and turn its errors into messages and exit statuses."""
    gc.set_threshold(50_000, 20, 10)  # we make many objects and few cycles
    atexit.register(gc.freeze)  # or the end is spent collecting what is about to vanish
    # numpy would start a thread on each core for linear algebra, of which we do none.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Ending by an exception lets the embedded database be stopped in good order.
    signal.signal(signal.SIGTERM, _exit)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signal.signal(signal.SIGHUP, _hang_up)
    try:
        from irrmirror.cli.app import app

        app(_with_config_first(sys.argv[1:]), prog_name="irrmirror")
    except IrrmirrorError as error:
        for line in str(error).splitlines():
            print(f"irrmirror: {line}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"irrmirror: {where}{error.strerror or error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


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
