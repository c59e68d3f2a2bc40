"""One FTP request. Its session ends with it, whatever happens."""

import ftplib
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from urllib.parse import SplitResult, unquote

from irrmirror.download.pace import Pace
from irrmirror.download.response import Response, Resumption, Unchanged, Validators
from irrmirror.download.rules import DownloadError, TransferError
from irrmirror.errors import printable

_CHUNK_BYTES = 256 << 10
_SETTLING_SECONDS = 2  # dates have whole seconds, so a file this young could change unseen


def request(
    url: SplitResult,
    address: str,
    since: Validators,
    resumption: Resumption | None,
    pace: Pace,
    timeout: float,
) -> Response | Unchanged:
    """Log in at `address` and begin to fetch a file, unless it is still the version in `since`."""
    with ExitStack() as cleanup, _translating_errors():
        session = ftplib.FTP(timeout=timeout, encoding="latin-1")
        cleanup.callback(session.close)
        session.connect(address, url.port or 21)
        assert session.sock
        pace.watch(session.sock)
        session.login(unquote(url.username or ""), unquote(url.password or ""))
        session.voidcmd("TYPE I")
        path = unquote(url.path.removeprefix("/"), "latin-1")  # RFC 1738 §3.2.2
        size, modified = _size_and_date(session, path)
        version = f"{size} {modified}" if size and modified else None
        if version and since == {"ftp": version}:
            return Unchanged()
        if resumption and resumption.version != version:
            raise DownloadError("it has been replaced during the download")
        offset = resumption.offset if resumption else 0
        data = cleanup.enter_context(session.transfercmd(f"RETR {path}", offset or None))
        pace.watch(session.sock, data)
        data.settimeout(None)  # `pace` ends a transfer that is silent

        def read() -> bytes:
            with _translating_errors():
                chunk = data.recv(_CHUNK_BYTES)
                if not chunk:
                    data.close()
                    session.voidresp()
            return chunk

        is_settled = version and modified and abs(time.time() - modified) > _SETTLING_SECONDS
        validators = {"ftp": str(version)} if is_settled else {}
        length = size - offset if size else None
        return Response(read, cleanup.pop_all().close, length, validators, version, modified)


def _size_and_date(session: ftplib.FTP, path: str) -> tuple[int | None, float | None]:
    """Return a file's size and time of modification (RFC 3659). An old server gives neither."""
    size = modified = None
    with suppress(ftplib.error_perm, ValueError):
        size = session.size(path)
        date = session.voidcmd(f"MDTM {path}")[4:18]
        modified = datetime.strptime(date, "%Y%m%d%H%M%S").replace(tzinfo=UTC).timestamp()
    return size, modified


@contextmanager
def _translating_errors() -> Iterator[None]:
    """Turn the errors of ftplib and of sockets into ours."""
    try:
        yield
    except (ftplib.Error, ValueError) as error:
        failure = TransferError if isinstance(error, ftplib.error_temp) else DownloadError
        raise failure(f"the server says: {printable(str(error))[:200]}") from None
    except EOFError:
        raise TransferError("the server has hung up") from None
    except OSError as error:
        raise TransferError(error.strerror or "it is silent") from None
