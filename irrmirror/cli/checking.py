"""`check`, which speaks as monitoring plug-ins do: one line, then details, and an exit status."""

import sys
from contextlib import suppress
from pathlib import Path

from irrmirror.check.local import Checkup
from irrmirror.check.remote import RemoteCheckup, closed_folder
from irrmirror.check.results import Level, Result
from irrmirror.errors import UsageError, printable
from irrmirror.settings import load_settings


class _NoAccessError(Exception):
    """This user cannot see enough to say how the node is."""


def check(config: Path, must_run: bool, timeout: float, url: str | None) -> None:
    figures = []
    try:
        checkup = _checkup(config, must_run, timeout, url)
        results = checkup.run()
        figures = [
            f"{name}_{key}={status[key] or 0}"
            for name, status in (
                checkup.status.as_json()["sources"] if checkup.status else {}
            ).items()
            for key in ("lag", "held", "objects")
        ]
    except _NoAccessError as error:
        way_out = "run it as the node's user, or give --url with the address of its [http]"
        results = [Result(Level.UNKNOWN, "check", f"{error}; {way_out}")]
    except UsageError as error:
        results = [Result(Level.CRITICAL, "settings", line) for line in str(error).splitlines()]
    except Exception as error:  # a traceback would exit 1, which means a mere warning
        results = [Result(Level.UNKNOWN, "check", f"irrmirror itself has failed: {error!r}")]
    results.sort(key=lambda each: -each.level)
    worst = results[0].level
    troubles = [_line(each) for each in results if each.level]
    summary = f"{len(results)} checks pass"
    if troubles:
        summary = troubles[0][:300] + f" (and {len(troubles) - 1} more)" * (len(troubles) > 1)
    print(f"IRRMIRROR {worst.name} - {summary}", *(["|", *figures] if figures else []))
    print(*(f"{each.level.name}: {_line(each)}" for each in results), sep="\n")
    sys.exit(int(worst))


def _checkup(
    config: Path, must_run: bool, timeout: float, url: str | None
) -> Checkup | RemoteCheckup:
    if url:
        if "://" in url and not url.startswith(("http://", "https://")):
            raise UsageError("--url: it should begin with http:// or https://")
        return RemoteCheckup(url if "://" in url else f"http://{url}", timeout)
    try:
        config.open("rb").close()
    except PermissionError:
        raise _NoAccessError(f"this user may not read {config}") from None
    except OSError:
        pass  # `load_settings` words it
    settings = load_settings(config)
    if not (folder := closed_folder(settings)):
        return Checkup(settings, must_run, timeout)
    if settings.http.listen:
        with suppress(UsageError):  # its certificate may be closed to us too
            return RemoteCheckup.of(settings, timeout)
    raise _NoAccessError(f"this user may not open {folder}")


def _line(result: Result) -> str:
    """A bar would begin the performance data."""
    return printable(f"{result.subject}: {result.text}").replace("|", "/")
