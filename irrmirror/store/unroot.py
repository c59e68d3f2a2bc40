"""Runs a PostgreSQL program for root, which PostgreSQL refuses to run as.

    python unroot.py namespace|drop UID GID PROGRAM ARGUMENT...

This is a script, and imports nothing of ours, because both ways need a process with one thread.
Neither changes the permissions of any file or folder.
"""

import ctypes
import os
import sys
from pathlib import Path

_CLONE_NEWUSER = 0x10000000
_PR_SET_SECUREBITS, _SECBIT_NO_SETUID_FIXUP = 28, 1 << 2
_PR_SET_NO_NEW_PRIVS = 38
_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_RAISE = 47, 2
_CAP_DAC_OVERRIDE, _CAP_DAC_READ_SEARCH = 1, 2
_CAPABILITY_VERSION_3 = 0x20080522


def _call(function: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments) != 0:
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")


def _prctl(*arguments: int) -> None:
    _call("prctl", *(ctypes.c_ulong(value) for value in (*arguments, 0, 0, 0)[:5]))


def enter_namespace(uid: int, gid: int) -> None:
    """Appear as another user, keeping root's own files and none of its capabilities."""
    outer_gid = os.getegid()
    _call("unshare", _CLONE_NEWUSER)
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"{uid} 0 1")
    Path("/proc/self/gid_map").write_text(f"{gid} {outer_gid} 1")


def drop(uid: int, gid: int) -> None:
    """Become another user, keeping if possible the one capability that passes closed folders."""
    try:
        _prctl(_PR_SET_NO_NEW_PRIVS, 1)
        _prctl(_PR_SET_SECUREBITS, _SECBIT_NO_SETUID_FIXUP)
        keeps_capabilities = True
    except (OSError, AttributeError):
        keeps_capabilities = False
    os.setgroups([])
    os.setgid(gid)
    os.setuid(uid)
    if not keeps_capabilities:
        return
    # Containers commonly lack the narrower of the two.
    for capability in (_CAP_DAC_READ_SEARCH, _CAP_DAC_OVERRIDE):
        header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
        sets = (ctypes.c_uint32 * 6)(*[1 << capability] * 3)  # effective, permitted, inheritable
        try:
            _call("capset", header, sets)
            _prctl(_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_RAISE, capability)
        except OSError:
            continue
        return


if __name__ == "__main__":
    way, user, group, *command = sys.argv[1:]
    try:
        if way == "namespace":
            enter_namespace(int(user), int(group))
        else:
            drop(int(user), int(group))
        os.execv(command[0], command)
    except (OSError, AttributeError) as error:
        sys.exit(f"cannot run {command[0]} as an unprivileged user: {error}")
