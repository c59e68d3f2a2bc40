"""A listening socket that demands TCP MD5 signatures (RFC 2385), as Linux offers them."""

import socket
from collections.abc import Mapping
from contextlib import ExitStack
from ipaddress import IPv4Network, IPv6Network
from struct import pack

from pydantic import SecretBytes

from irrmirror.settings import Address

Md5Keys = Mapping[IPv4Network | IPv6Network, SecretBytes]

_TCP_MD5SIG_EXT, _FOR_A_PREFIX = 32, 1
_IPV4_MAPPED_PREFIX = bytes(10) + b"\xff\xff"  # ::ffff:0:0/96


def signing_socket(address: Address, keys: Md5Keys, backlog: int) -> socket.socket:
    """Return a listening socket that demands TCP MD5 signatures from the networks in `keys`.

    The keys are set before it listens, so no unsigned connection can slip in.
    """
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    with ExitStack() as undo:
        listener = undo.enter_context(socket.socket(family))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        for network, secret in keys.items():
            packed, key = network.network_address.packed, secret.get_secret_value()
            if family == socket.AF_INET6:
                if network.version == 4:
                    packed = _IPV4_MAPPED_PREFIX + packed
                peer = bytes(4) + packed  # sockaddr_in6 has the flow label before the address
            elif network.version == 4:
                peer = packed
            else:
                continue
            # Linux's struct tcp_md5sig.
            value = pack(
                "H2x124sBBHi80s", family, peer, _FOR_A_PREFIX, network.prefixlen, len(key), 0, key
            )
            try:
                listener.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG_EXT, value)
            except OSError as error:
                raise OSError(error.errno, f"no TCP MD5 here: {error.strerror}") from None
        listener.bind((address.host, address.port))
        listener.listen(backlog)
        listener.setblocking(False)
        undo.pop_all()
    return listener
