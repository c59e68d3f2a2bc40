"""Verification in this process, by Sequoia."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pysequoia

from irrmirror.trust.packets import OpenPgpError

# With RUST_BACKTRACE set, every refused forgery would otherwise be symbolized, at length.
os.environ.setdefault("RUST_LIB_BACKTRACE", "0")
# Stream a snapshot, rather than map all of it into memory.
os.environ.setdefault("SEQUOIA_DONT_MMAP", "1")


@contextmanager
def refusals() -> Iterator[None]:
    """Turn Sequoia's errors into ours. A Rust panic arrives as a bare BaseException."""
    try:
        yield
    except BaseException as error:
        if not isinstance(error, RuntimeError) and type(error).__name__ != "PanicException":
            raise
        raise OpenPgpError(str(error).partition("\n")[0]) from None


def verifies(certificate: pysequoia.Cert, signature: pysequoia.Sig, data: bytes | Path) -> bool:
    """Return whether Sequoia accepts this certificate's detached signature over the data."""

    def store(_key_ids: list[str]) -> list[pysequoia.Cert]:
        return [certificate]

    try:
        with refusals():
            if isinstance(data, Path):
                result = pysequoia.verify(file=data, store=store, signature=signature)
            else:
                result = pysequoia.verify(bytes=data, store=store, signature=signature)
    except OpenPgpError:
        return False
    return bool(result.valid_sigs)
