"""Random routes, sets and VRPs. They draw on few names, so that they collide all the time."""

from tests.support.naive import INTEGRITIES, Vrp, class_of, length_of
from tests.support.registry import rpsl

SIGNED, REGISTRIES = "ALPHA", ("ONE", "TWO", "THREE")

# Nested and adjacent ones, both ends of each family, and zero bytes at either end of an address.
PREFIXES = (
    *("0.0.0.0/0", "0.0.0.0/1", "0.0.0.0/8", "0.0.0.0/32", "0.0.0.1/32", "0.0.1.0/24"),
    *("10.0.0.0/7", "10.0.0.0/8", "10.0.0.0/16", "10.0.0.0/23", "10.0.0.0/24", "10.0.0.0/32"),
    *("10.0.0.255/32", "10.0.1.0/24", "10.0.1.128/25", "10.0.2.0/24", "10.255.255.255/32"),
    *("11.0.0.0/8", "32.1.13.184/32", "127.255.255.255/32", "128.0.0.0/1", "128.0.0.0/24"),
    *("255.0.0.0/8", "255.255.255.0/24", "255.255.255.254/31", "255.255.255.255/32"),
    *("::/0", "::/32", "::/128", "::1/128", "0:0:0:1::/64", "a00::/8", "2000::/11", "2000::/12"),
    *("2001:db8::/32", "2001:db8::/48", "2001:db8::/64", "2001:db8::/65", "2001:db8::/128"),
    *("2001:db8::1/128", "2001:db8::100/120", "2001:db8:0:0:8000::/65", "2001:db8:1::/48"),
    *("2001:db8::ffff:ffff:ffff:ffff/128", "2001:db8:0:1::/64", "8000::/1", "ffff::/16"),
    *("ffff:ffff:ffff:ffff::/64", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff/128"),
)
ORIGINS = "AS0", "AS1", "AS256", "AS65536", "AS2147483648", "AS4294967295"
AS_SETS = "AS-A", "AS-B", "AS-C", "AS1:AS-D"
ROUTE_SETS = "RS-A", "RS-B", "AS1:RS-C"
SETS = AS_SETS + ROUTE_SETS
OPERATORS = "^+", "^+", "^-", "^24", "^8-24", "^25-32", "^32", "^48-64", "^128", "^0-128"
_ODD_MEMBERS = "AS-NOWHERE", "AS4294967296", "as1", "AS01", "10.0.0.1", "10.0.0.1/8", "AS1^33-32"
_MAINTAINERS = "MAINT-A", "MAINT-B", "MAINT-C"


class RandomObjects:
    """Each instance keeps to its own few prefixes."""

    def __init__(self, chance):
        self.chance = chance
        self.prefixes = chance.sample(PREFIXES, chance.choice([10, 20, len(PREFIXES)]))

    def some(self, names, most):
        return self.chance.sample(names, self.chance.randint(1, most))

    def sometimes(self, share, value):
        return value if self.chance.random() < share else None

    def vrp(self):
        prefix = self.chance.choice(self.prefixes)
        while length_of(prefix) < 8 and self.chance.random() < 0.8:  # it covers nearly everything
            prefix = self.chance.choice(PREFIXES)
        length, bits = length_of(prefix), 128 if ":" in prefix else 32
        max_length = self.chance.choice([length, length, min(length + 1, bits), bits - 1, bits])
        return Vrp(prefix, max(length, max_length), self.chance.choice(ORIGINS))

    def object_id(self):
        class_name = self.chance.choices(
            ["route", "as-set", "route-set", "aut-num"], [12, 3, 3, 1]
        )[0]
        if class_name == "route":
            prefix = self.chance.choice(self.prefixes)
            return class_of(prefix), prefix + self.chance.choice(ORIGINS)
        if class_name == "aut-num":
            return class_name, self.chance.choice(ORIGINS)
        usual_names = AS_SETS if class_name == "as-set" else ROUTE_SETS
        # Real registries have sets whose names belong to the other class.
        return class_name, self.chance.choice(self.sometimes(0.1, SETS) or usual_names)

    def text(self, source, class_name, key):
        """Return a new version of an object."""
        attributes = {}
        if class_name in ("route", "route6"):
            key, _, number = key.partition("AS")
            attributes["origin"] = f"AS{number}"
        if class_name in ("as-set", "route-set"):
            count = self.chance.randrange(6)
            attributes["members"] = [self._member(class_name) for _ in range(count)]
            if class_name == "route-set":
                attributes["mp_members"] = self.sometimes(0.4, self._member(class_name))
            admitted = ", ".join(self.some(("ANY", *_MAINTAINERS), 2))
            attributes["mbrs_by_ref"] = self.sometimes(0.5, admitted)
        else:
            share = 0.9 if class_name == "aut-num" else 0.3
            attributes["member_of"] = self.sometimes(share, ", ".join(self.some(SETS, 4)))
        attributes["mnt_by"] = self.some(_MAINTAINERS, 2)
        attributes["integrity"] = self.sometimes(0.4, self.chance.choice(INTEGRITIES))
        return rpsl(class_name, key, **attributes, source=source)

    def set_name(self, names=SETS, sources=(SIGNED, *REGISTRIES)):
        """Return a set's name, now and then as `SOURCE::NAME`."""
        source = self.sometimes(0.2, f"{self.chance.choice(sources)}::") or ""
        return source + self.chance.choice(names)

    def _member(self, class_name):
        is_route_set = class_name == "route-set"
        kinds = [
            self.chance.choice(ORIGINS),
            self.set_name(SETS if is_route_set else AS_SETS),
            self.chance.choice(self.prefixes),
        ]
        member = self.chance.choices(kinds, [4, 5, 3 if is_route_set else 0.3])[0]
        member += (
            self.sometimes(0.35 if is_route_set else 0.04, self.chance.choice(OPERATORS)) or ""
        )
        return self.sometimes(0.06, self.chance.choice(_ODD_MEMBERS)) or member
