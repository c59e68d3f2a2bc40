"""One file of a snapshot or dump: copied aside, unpacked and decoded.

What is verified and what is read are the same private copy, so that a download that is still
going on, or anything worse, cannot change the file in between.
"""

import codecs
import gzip
import os
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from tempfile import mkdtemp

import psutil

from irrmirror.errors import IrrmirrorError
from irrmirror.textfile import marked_encoding

CHUNK_BYTES = 1 << 20
MAX_EXPANSION = 500  # real dumps unpack to about 30 times their size
_ALWAYS_ALLOWED_BYTES = 64 << 20
_HTML = re.compile(rb"\s*<(?:!doctype|html|\?xml|head|body)", re.IGNORECASE)
_EOF = re.compile(rb"(?:\A|\n|EOF)[ \t]*#[ \t]*eof\s*(?:EOF\s*)?\Z", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Unpacked:
    """Our private copy of a file, as plain text and in each form that it had before."""

    original: Path
    name: str
    forms: list[Path]  # from the text itself back to the bytes as they came

    @property
    def size(self) -> int:
        return self.forms[0].stat().st_size

    def chunks(self) -> Iterator[bytes]:
        with self.forms[0].open("rb") as file:
            yield from _chunks(file)

    def head(self, size: int) -> bytes:
        return _head(self.forms[0], size)

    def ends_with_eof(self) -> bool:
        """Return whether the text ends with the comment `# eof`."""
        with self.forms[0].open("rb") as file:
            file.seek(max(0, self.size - 4096))
            tail = file.read().rstrip()
        return _EOF.search(tail[-64:]) is not None


def unpack(path: Path, scratch: Path, name: str | None = None) -> Unpacked:
    """Copy a file into `scratch`, and undo its gzip and any encoding that a byte order mark shows.

    Raise if it is cut off, empty or clearly no RPSL. `name` is what messages call it, if it is a
    download.
    """
    name = name or str(path)
    try:
        scratch = Path(mkdtemp(dir=scratch))  # two files can have one name
        if not path.is_file():
            raise IrrmirrorError(f"{name} is not a file")
        with path.open("rb") as file:
            forms = [_write(scratch / path.name, _chunks(file))]
        if _head(forms[0], 2) == b"\x1f\x8b":
            limit = max(_ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * forms[0].stat().st_size)
            with gzip.open(forms[0]) as unzipped:
                chunks = _at_most(limit, _chunks(unzipped), name)
                forms.insert(0, _write(scratch / f"{path.name}-unzipped", chunks))
        if encoding := marked_encoding(_head(forms[0], 8)):
            with forms[0].open("rb") as file:
                text = _recoded(_chunks(file), encoding)
                forms.insert(0, _write(scratch / f"{path.name}-decoded", text))
    except EOFError:
        raise IrrmirrorError(f"{name} is cut off: its gzip data ends too early") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise IrrmirrorError(f"{name} is damaged gzip: {error}") from None
    except UnicodeError:
        raise IrrmirrorError(
            f"{name} is cut off, or is not the {encoding} it claims to be"
        ) from None
    except OSError as error:
        raise IrrmirrorError(f"cannot copy {path} to {scratch}: {error.strerror}") from None
    head = _head(forms[0], 4096)
    if not head:
        raise IrrmirrorError(f"{name} is empty")
    if b"\r" in head and b"\n" not in head:
        raise IrrmirrorError(f"{name} ends its lines with CR alone; only LF and CRLF are line ends")
    if _HTML.match(head):
        raise IrrmirrorError(f"{name} is an HTML page, probably a web server's error message")
    return Unpacked(path, name, forms)


@contextmanager
def scratch_folder(state_dir: Path) -> Iterator[Path]:
    """Yield a private folder, and delete it afterwards.

    It lies beside the database, since the system's temporary folder is often kept in memory.
    """
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        for left_over in state_dir.glob("scratch-[0-9]*-*"):  # by a command that was killed
            pid = left_over.name.split("-")[1]
            if pid.isdigit() and not psutil.pid_exists(int(pid)):
                shutil.rmtree(left_over, ignore_errors=True)
        folder = Path(mkdtemp(prefix=f"scratch-{os.getpid()}-", dir=state_dir))
    except OSError as error:
        raise IrrmirrorError(f"cannot write in {state_dir}: {error.strerror}") from None
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _chunks(file: BufferedIOBase) -> Iterator[bytes]:
    return iter(lambda: file.read(CHUNK_BYTES), b"")


def _head(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _write(path: Path, chunks: Iterable[bytes]) -> Path:
    with path.open("wb") as file:
        file.writelines(chunks)
    return path


def _at_most(limit: int, chunks: Iterable[bytes], name: str) -> Iterator[bytes]:
    for chunk in chunks:
        limit -= len(chunk)
        if limit < 0:
            raise IrrmirrorError(f"{name} unpacks to more than {MAX_EXPANSION} times its size")
        yield chunk


def _recoded(chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """Yield the text in UTF-8, without its byte order mark."""
    if encoding == "utf-8-sig":  # not decoded, since objects in Latin-1 may follow
        yield next(chunks).removeprefix(codecs.BOM_UTF8)
        yield from chunks
    else:
        yield from (text.encode() for text in codecs.iterdecode(chunks, encoding))
