"""The node's own PostgreSQL: started by its first user, shared, and stopped by its last.

    postgres/             closed to other users, which is what guards the socket
        data/             the cluster, and its socket
        server.log
        control.lock      held while starting or stopping
        users.lock        shared by every process that uses the server

The kernel drops a dead process's locks, so the next user after a crash adopts the server.
"""

import fcntl
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from irrmirror.durable import give_to_owner
from irrmirror.errors import IrrmirrorError, TemporaryError, printable
from irrmirror.store.programs import ENVIRONMENT, Account, account_for, bundled

_USER = "irrmirror"
_PORT = "5432"  # only part of the socket's name
_START_SECONDS = 600  # recovery after a crash can take a while
_MAX_LOG_BYTES = 10 << 20
_FIXED_SETTINGS = {
    "listen_addresses": "",
    "port": _PORT,
    "unix_socket_directories": ".",  # relative, as a socket's path is limited to about 100 bytes
    "unix_socket_permissions": "0700",
}
_TUNING = """
# Set by irrmirror for a new cluster. Change them as you like.
shared_buffers = 128MB
maintenance_work_mem = 96MB
max_wal_size = 2GB
min_wal_size = 32MB
dynamic_shared_memory_type = mmap
log_checkpoints = off
log_error_verbosity = terse        # details and statements can quote password hashes
log_min_error_statement = panic
"""


class EmbeddedServer:
    """One process's use of the PostgreSQL in a state folder, from `join` to `leave`."""

    def __init__(self, state_dir: Path) -> None:
        self._home = state_dir / "postgres"
        self._data = self._home / "data"
        self._log = self._home / "server.log"
        self._users_lock: int | None = None
        self._home_descriptor: int | None = None
        self._child: subprocess.Popen[bytes] | None = None

    def join(self) -> dict[str, str]:
        """Become one of the server's users, and return what libpq needs to connect."""
        with self._worded_os_errors():
            self._make_home()
            with self._control_lock():
                self._users_lock = self._open("users.lock")
                fcntl.flock(self._users_lock, fcntl.LOCK_SH)
            self._home_descriptor = os.open(self._home, os.O_RDONLY | os.O_DIRECTORY)
        self.ensure_running()
        short = Path(f"/proc/self/fd/{self._home_descriptor}/data")
        host = short if short.is_dir() else self._data
        return {"host": str(host), "port": _PORT, "user": _USER, "dbname": "postgres"}

    def ensure_running(self) -> None:
        """Start the server unless it runs, and wait until it is ready."""
        with self._worded_os_errors(), self._control_lock():
            deadline = time.monotonic() + _START_SECONDS
            while self._users_lock is not None and not self._is_ready():
                if time.monotonic() > deadline:
                    raise TemporaryError(f"PostgreSQL is still not ready; see {self._log}")
                if self._postmaster() is None:
                    self._start()
                time.sleep(0.01)

    def leave(self) -> None:
        """Stop being one of the server's users. The last user stops the server."""
        if self._users_lock is None:
            return
        # If the state folder has been removed meanwhile, PostgreSQL notices and stops by itself.
        with suppress(FileNotFoundError), self._control_lock():
            users_lock, self._users_lock = self._users_lock, None
            try:
                fcntl.flock(users_lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._stop()
            except BlockingIOError:
                pass  # there are other users
            finally:
                os.close(users_lock)
        if self._home_descriptor is not None:
            os.close(self._home_descriptor)
            self._home_descriptor = None

    def _make_home(self) -> None:
        self._home.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with suppress(FileExistsError):
            self._home.mkdir(mode=0o700)
            give_to_owner(self._home.parent, self._home)
        if self._home.stat().st_mode & 0o077:  # a copy or a restore can leave it open
            self._home.chmod(0o700)

    def _open(self, name: str) -> int:
        flags = os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW
        descriptor = os.open(self._home / name, flags, 0o600)
        give_to_owner(self._home, descriptor)
        return descriptor

    @contextmanager
    def _control_lock(self) -> Iterator[None]:
        descriptor = self._open("control.lock")
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    @contextmanager
    def _worded_os_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise TemporaryError(
                f"cannot use {self._home} (node.state_dir): {error.strerror or error}"
            ) from None

    def _pid_file(self) -> list[str]:
        try:
            return (self._data / "postmaster.pid").read_text(errors="replace").splitlines()
        except FileNotFoundError:
            return []

    def _postmaster(self) -> psutil.Process | None:
        """Return the running server, if any.

        After a crash or a reboot, the pid in the file may be another program's.
        """
        if self._child and self._child.poll() is not None:
            self._child = None
        with suppress(IndexError, ValueError, psutil.Error):
            process = psutil.Process(int(self._pid_file()[0]))
            if process.name() == "postgres" and self._runs_this_cluster(process):
                return process
        return None

    def _runs_this_cluster(self, process: psutil.Process) -> bool:
        try:
            return process.status() != psutil.STATUS_ZOMBIE and self._data.samefile(process.cwd())
        except psutil.AccessDenied:  # it was started by root
            return str(self._data.resolve()) in process.cmdline()
        except OSError:
            return False

    def _is_ready(self) -> bool:
        return self._pid_file()[-1:] == ["ready   "] and self._postmaster() is not None

    def _start(self) -> None:
        versions = bundled()
        account = account_for(self._home, versions[max(versions)])
        if not self._data.exists():
            self._create(versions[max(versions)], account)
        major = (self._data / "PG_VERSION").read_text().strip()
        if not major.isdigit() or int(major) not in versions:
            raise IrrmirrorError(
                f"{self._data} needs PostgreSQL {printable(major)}, and this installation has "
                f"only {', '.join(map(str, sorted(versions)))}"
            )
        _give_to_account(self._data, account)
        settings = [f"--{name}={value}" for name, value in _FIXED_SETTINGS.items()]
        command = account.command(versions[int(major)] / "postgres", "-D", self._data.resolve())
        for _ in range(50):
            # PostgreSQL's own guard is the shared memory, which outlives a killed server until
            # the last of its processes has noticed.
            for stale in ("postmaster.pid", f".s.PGSQL.{_PORT}.lock"):
                (self._data / stale).unlink(missing_ok=True)
            complaint = self._launch([*command, *settings])
            if complaint is None:
                return
            if "pre-existing shared memory" not in complaint:
                break
            time.sleep(0.2)
        raise TemporaryError(f"PostgreSQL did not start: {complaint} (see {self._log})")

    def _launch(self, command: list[str | Path]) -> str | None:
        """Run the server until it is ready. If it exits instead, return the reason that it gave."""
        with os.fdopen(self._open(self._log.name), "r+b") as log:
            if log.seek(0, os.SEEK_END) > _MAX_LOG_BYTES:
                log.truncate(0)
            start = log.seek(0, os.SEEK_END)
            self._child = child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                env=ENVIRONMENT,
                start_new_session=True,  # Ctrl-C is for us; we stop the server in good order
            )
            while child.poll() is None:
                if self._is_ready():
                    return None
                time.sleep(0.01)
            log.seek(start)
            return _reason_for_failure(log.read())

    def _create(self, programs: Path, account: Account) -> None:
        """Create the cluster aside and rename it, so that a kill never leaves half a cluster."""
        for abandoned in self._home.glob("new-*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        fresh = self._home / f"new-{os.getpid()}"
        fresh.mkdir(mode=0o700)
        _give_to_account(fresh, account)
        options = [f"--username={_USER}", "--auth=trust", "--encoding=UTF8", "--no-locale"]
        command = account.command(programs / "initdb", *options, fresh.resolve())
        result = subprocess.run(command, capture_output=True, cwd="/", env=ENVIRONMENT)
        if result.returncode != 0:
            raise IrrmirrorError(f"cannot create a database: {_reason_for_failure(result.stderr)}")
        with (fresh / "postgresql.conf").open("a") as settings:
            settings.write(_TUNING)
            settings.flush()
            os.fsync(settings.fileno())
        fresh.rename(self._data)

    def _stop(self) -> None:
        with suppress(psutil.NoSuchProcess):
            if postmaster := self._postmaster():
                postmaster.send_signal(signal.SIGINT)  # "fast": roll back, checkpoint, exit
        deadline = time.monotonic() + 120
        while self._postmaster() and time.monotonic() < deadline:
            time.sleep(0.01)
        if self._child:
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(5)


def _give_to_account(data: Path, account: Account) -> None:
    """Make `account` the owner of a cluster.

    The right owner changes when user namespaces are switched on or off.
    """
    status = data.stat()
    if status.st_mode & 0o077:
        data.chmod(0o700)
    if os.geteuid() == 0 and status.st_uid != account.owner[0]:
        for _, folders, files, folder in os.fwalk(data):
            for name in folders + files:
                os.chown(name, *account.owner, dir_fd=folder, follow_symlinks=False)
        os.chown(data, *account.owner, follow_symlinks=False)


def _reason_for_failure(output: bytes) -> str:
    lines = output.decode(errors="replace").strip().splitlines()
    errors = [line for line in lines if any(word in line for word in ("FATAL", "PANIC", "error"))]
    return printable((errors or lines[-1:] or ["it gave no reason"])[0])
