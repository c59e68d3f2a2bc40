"""Checks a password against the value of an `auth` attribute."""

import re

import bcrypt
from passlib.hash import des_crypt, md5_crypt

MAX_BCRYPT_COST = 14  # about a second; anyone who has a maintainer can choose the cost
_BCRYPT_COST = re.compile(r"\$2[aby]\$([0-9]{2})\$")


def matches(password: bytes, auth_value: str) -> bool:
    """Return whether a password matches a value such as "BCRYPT-PW $2b$...". This is slow."""
    scheme, _, hashed = auth_value.partition(" ")
    try:
        match scheme.upper():
            case "BCRYPT-PW":
                # bcrypt has always ignored what follows the 72nd byte; the library now refuses it.
                return not is_too_costly(hashed) and bcrypt.checkpw(password[:72], hashed.encode())
            case "MD5-PW":
                return bool(md5_crypt.verify(password, hashed))
            case "CRYPT-PW":
                return bool(des_crypt.verify(password, hashed))
    except ValueError:  # a masked or damaged hash
        pass
    return False


def is_too_costly(hashed: str) -> bool:
    """Return whether this is a bcrypt hash whose cost is above our limit."""
    cost = _BCRYPT_COST.search(hashed)
    return cost is not None and int(cost[1]) > MAX_BCRYPT_COST
