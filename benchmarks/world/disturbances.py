"""Work for a node that might hold up small queries. Each lasts until its effect can be seen."""

import shutil
import time
from ipaddress import IPv4Address
from itertools import cycle

from benchmarks.clients import when
from benchmarks.world.files import export_of
from tests.support.upstream import route

# No real set lists these AS numbers, and no real route or VRP has these addresses.
_ORIGIN, _OTHER_ORIGIN = 4_100_000_001, 4_100_000_002
_RESERVED = int(IPv4Address("241.0.0.0"))
_SECONDS_OF_REPEATS = 4


def ask_for_large_sets(node, names):
    deadline = time.monotonic() + _SECONDS_OF_REPEATS
    with node.whois() as client:
        for name in cycle(names):
            assert client.ask(f"!a4{name}")
            if time.monotonic() > deadline:
                return


def reload_settings(node):
    deadline = time.monotonic() + _SECONDS_OF_REPEATS
    while time.monotonic() < deadline:
        node.reload_settings()
        time.sleep(0.2)  # for the work that follows the line in the log


class Publisher:
    """Publishes new dumps of one source, and new VRPs, which the running node has to take up.

    Each dump has `count` routes in place of those that the last one added. The VRPs that follow
    make these routes invalid.
    """

    def __init__(self, folder, source, original, vrps, count):
        self._source, self._original, self._vrps, self._count = source, original, vrps, count
        self._dump, self._serial_file = folder / "published.db", folder / "published.serial"
        self._next_dump, self._next_vrps = folder / "next.db", folder / "next.json"
        self._serial, self._prefixes = 1, []
        shutil.copyfile(original, self._dump)
        self._serial_file.write_text("1\n")
        self.settings = {
            "dump": str(self._dump),
            "serial": str(self._serial_file),
            "poll_interval": 1,
        }

    def prepare(self):
        """Write the next files, so that writing them is no part of what is measured."""
        self._serial += 1
        slots = range(self._serial * self._count, (self._serial + 1) * self._count)
        self._prefixes = [f"{IPv4Address(_RESERVED + (slot << 8))}/24" for slot in slots]
        shutil.copyfile(self._original, self._next_dump)
        with self._next_dump.open("a") as file:
            for prefix in self._prefixes:
                file.write("\n" + route(prefix, origin=f"AS{_ORIGIN}", source=self._source))
        added = [
            {"asn": _OTHER_ORIGIN, "prefix": prefix, "maxLength": 24, "ta": "test"}
            for prefix in self._prefixes
        ]
        self._next_vrps.write_text(export_of(self._vrps + added))

    def publish_dump(self, node):
        self._next_dump.replace(self._dump)
        self._next_dump.write_text(f"{self._serial}\n")
        self._next_dump.replace(self._serial_file)
        with node.whois() as client:
            when(lambda: self._shows_routes(client), 0.1)

    def publish_vrps(self, node):
        self._next_vrps.replace(node.vrps)
        with node.whois() as client:
            when(lambda: not self._shows_routes(client), 0.1)
            assert client.ask(f"!gAS{_OTHER_ORIGIN}").count(b"/") == self._count

    def _shows_routes(self, client):
        return self._prefixes[0].encode() in client.ask(f"!gAS{_ORIGIN}")
