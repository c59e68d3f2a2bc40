"""Chooses between the local and the remote tests, by what this user may see, and runs them."""

from contextlib import suppress
from pathlib import Path

from irrmirror.check.local import Checkup
from irrmirror.check.remote import RemoteCheckup, closed_folder
from irrmirror.check.results import Level, Result
from irrmirror.errors import UsageError
from irrmirror.reports.status import NodeStatus
from irrmirror.settings import load_settings


class _NoAccessError(Exception):
    """This user cannot see enough to say how the node is."""


def run_checks(
    config: Path, must_run: bool, timeout: float, url: str | None
) -> tuple[list[Result], NodeStatus | None]:
    """Return the results, and the node's status if it could be had. It never raises."""
    try:
        checkup = _checkup(config, must_run, timeout, url)
        return checkup.run(), checkup.status
    except _NoAccessError as error:
        way_out = "run it as the node's user, or give --url with the address of its [http]"
        results = [Result(Level.UNKNOWN, "check", f"{error}; {way_out}")]
    except UsageError as error:
        results = [Result(Level.CRITICAL, "settings", line) for line in str(error).splitlines()]
    except Exception as error:  # a traceback would exit 1, which means a mere warning
        results = [Result(Level.UNKNOWN, "check", f"irrmirror itself has failed: {error!r}")]
    return results, None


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
