"""Who may add an object: the maintainers of what lies above it (RFC 2725 §9.9, appendix F).

Where RFC 2725 disagrees with itself, §9.1 and appendix F decide: `mnt-routes`, `mnt-lower` and
`mnt-by` add up.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from irrmirror.authorization.findings import Finding, Refused, all_of, any_of, resting_on, some
from irrmirror.authorization.hierarchy import AS_CLASSES, INETNUM_OF, POINTER, Hierarchy, searching
from irrmirror.authorization.maintainers import Maintainers
from irrmirror.authorization.mnt_by import MntByRules
from irrmirror.errors import quoted
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.numbers import Span, is_as_number, parse_as_number
from irrmirror.rpsl.rights import parse_mnt_routes
from irrmirror.rpsl.schema import CLASSES
from irrmirror.rpsl.versions import Name, Version

_ALLOCATED = ("ALLOCATED", "ASSIGNED")
_NUMBERED = (*AS_CLASSES, *INETNUM_OF, *INETNUM_OF.values())


def has_parents(object_id: ObjectId) -> bool:
    """Whether anything lies above it. Maintainers, keys and sets with flat names stand alone."""
    class_name, key = object_id
    return class_name in _NUMBERED or bool(CLASSES[class_name].set_prefix and ":" in key)


class Additions:
    def __init__(self, hierarchy: Hierarchy, maintainers: Maintainers, flat: MntByRules) -> None:
        self._hierarchy = hierarchy
        self._source = hierarchy.source
        self._draft = hierarchy.view(hierarchy.source)
        self._maintainers = maintainers
        self._flat = flat

    def may_add(self, new: Version) -> Finding:
        """§9.9, as if no object with this key existed."""
        return searching(self._consent_of_parents, new)

    def _consent_of_parents(self, new: Version) -> Finding:
        class_name = new.id.class_name
        if class_name in INETNUM_OF:
            return all_of(self._consents_to_route(new))
        if class_name in (*AS_CLASSES, *INETNUM_OF.values()):
            return self._may_allocate(new)
        if has_parents(new.id):
            return self._may_name(new)
        if new.id == POINTER:  # it decides where every search begins
            itself = self._draft.get(ObjectId("repository", self._source))
            return (
                self._consent(itself, "mnt-by")
                if itself
                else _missing(f"repository {self._source}")
            )
        return self._flat.may_add(new)

    def _may_allocate(self, new: Version) -> Finding:
        """An as-block, aut-num, inetnum or inet6num takes the most specific one that covers it."""
        class_name = new.id.class_name
        classes = AS_CLASSES if class_name == "aut-num" else [class_name]
        path = self._hierarchy.path(classes, new.span, without=new.id)
        if not path.found:
            return _missing(f"a less specific {classes[0]}")
        parent = path.found[0]
        if self._source not in path.homes:
            homes = some(path.homes, " or ") or "no repository"
            return Refused(
                f"it belongs in {homes}, since {parent} is not delegated to {self._source}"
            )
        if straddled := self._straddled(new):
            return Refused(f"it overlaps part of {straddled}")
        if parent.id == new.id:  # the copy of a delegated object, which is not lower
            return self._consent(parent, "mnt-by")
        return self._consent(parent, "mnt-lower", "mnt-by")

    def _straddled(self, new: Version) -> Version | None:
        """Ranges have to nest, or "most specific" would mean nothing."""
        bits, first, last = new.span
        for end in {first, last} if first < last else ():
            for other in self._draft.covering(new.id.class_name, Span(bits, end, end)):
                if not (other.span.covers(new.span) or new.span.covers(other.span)):
                    return other
        return None

    def _consents_to_route(self, route: Version) -> Iterator[Finding]:
        yield searching(self._origins_consent, route)
        yield searching(self._address_holders_consent, route)

    def _origins_consent(self, route: Version) -> Finding:
        origin = route.obj.require("origin").upper()
        aut_num = self._aut_num(origin)
        return (
            self._route_consent(aut_num, route, lower=True)
            if aut_num
            else _missing(f"aut-num {origin}")
        )

    def _address_holders_consent(self, route: Version) -> Finding:
        """Appendix F: the routes with the longest match, and only if there are none an inetnum."""
        class_name, span = route.id.class_name, route.span
        addresses = self._hierarchy.path([INETNUM_OF[class_name]], span)
        if routes := self._hierarchy.routes(class_name, span, addresses, without=route.id):
            longest = (each for each in routes if each.span == routes[0].span)
            return any_of(self._route_consent(each, route, each.span != span) for each in longest)
        if not addresses.found:
            return _missing(f"a less specific {class_name} or {INETNUM_OF[class_name]}")
        inetnum = addresses.found[0]
        status = " ".join(inetnum.obj.values("status")[:1])
        if not status.upper().startswith(_ALLOCATED):
            return Refused(f"{inetnum} is not allocated: its status is {quoted(status)}")
        return self._route_consent(inetnum, route, lower=inetnum.span != span)

    def _may_name(self, new: Version) -> Finding:
        """§9.7: a hierarchical name takes the object named left of its last colon."""
        name = new.id.key.rpartition(":")[0]
        if is_as_number(name):
            parent, class_name = self._aut_num(name), "aut-num"
        else:
            parent, class_name = (
                self._draft.get(ObjectId(new.id.class_name, name)),
                new.id.class_name,
            )
        return (
            self._consent(parent, "mnt-lower", "mnt-by")
            if parent
            else _missing(f"{class_name} {name}")
        )

    def _aut_num(self, name: str) -> Version | None:
        try:
            number = parse_as_number(name)
        except RpslError:
            return None
        found = self._hierarchy.path(AS_CLASSES, Span(32, number, number)).found
        return found[0] if found and found[0].id.class_name == "aut-num" else None

    def _route_consent(self, parent: Version, route: Version, lower: bool) -> Finding:
        """§9.1. `mnt-lower` has a say only over what is strictly more specific."""
        entitled = []
        for value in parent.obj.values("mnt-routes"):
            with suppress(RpslError):  # what cannot be read grants nothing
                names, ranges = parse_mnt_routes(value)
                if ranges is None or any(each.matches(route.span) for each in ranges):
                    entitled += [Name.parse(name, parent.source) for name in names]
        return self._consent(
            parent, *(["mnt-lower"] if lower else []), "mnt-by", by_routes=entitled
        )

    def _consent(
        self, parent: Version, *attributes: str, by_routes: Sequence[Name] = ()
    ) -> Finding:
        groups = {"mnt-routes": by_routes} | {name: parent.names(name) for name in attributes}
        roles = {name: f"the {a} of {parent}" for a in reversed(groups) for name in groups[a]}
        applicable = " or ".join(attribute for attribute, names in groups.items() if names)
        finding = self._maintainers.one_of(
            reversed(roles), f"the {applicable or 'mnt-by'} of {parent}", roles
        )
        return resting_on(finding, parent)


def _missing(what: str) -> Refused:
    return Refused(f"it needs {what}, and there is none in the repositories that may be consulted")
