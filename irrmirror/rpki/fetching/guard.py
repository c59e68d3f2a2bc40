"""Keeps an address from a certificate out of the operator's own network.

A name is resolved once, here, and the connection goes to the address that has been judged.
"""

import socket
from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address

from irrmirror.rpki.fetching.limits import FetchFailure, Limits
from irrmirror.rpki.objects.uris import Uri

Address = IPv4Address | IPv6Address

_MOST_ADDRESSES = 4
_GLOBAL_UNICAST, _NAT64 = IPv6Network("2000::/3"), IPv6Network("64:ff9b::/96")


def addresses_of(uri: Uri, limits: Limits) -> list[Address]:
    try:
        answers = socket.getaddrinfo(uri.host.strip("[]"), uri.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "it is no host name"
        raise FetchFailure(f"cannot resolve {uri.host}: {cause}") from None
    found = list(dict.fromkeys(ip_address(each[4][0]) for each in answers))
    allowed = [
        each
        for each in found
        if is_public(each) or any(each in network for network in limits.private_networks)
    ]
    if not allowed:
        raise FetchFailure(f"{found[0]} is no public address, and not in rpki.private_networks")
    # The resolver's favourite first, then the other family, in case the first has no route.
    other = [each for each in allowed if each.version != allowed[0].version]
    return list(dict.fromkeys([allowed[0], *other[:1], *allowed]))[:_MOST_ADDRESSES]


def is_public(address: Address) -> bool:
    if isinstance(address, IPv6Address):
        if address in _NAT64:
            return is_public(IPv4Address(address.packed[-4:]))
        if address not in _GLOBAL_UNICAST or address.sixtofour:
            return False
    return address.is_global and not address.is_multicast
