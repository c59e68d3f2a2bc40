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
    """Return whether anything lies above an object in the hierarchy.

    Maintainers, keys and sets with flat names stand alone.
    """
    class_name, key = object_id
    return class_name in _NUMBERED or bool(CLASSES[class_name].set_prefix and ":" in key)


class Additions:
    """The rules for adding an object, which ask its parents in one `Hierarchy`."""

    def __init__(
        self, hierarchy: Hierarchy, maintainers: Maintainers, mnt_by_rules: MntByRules
    ) -> None:
        self._hierarchy = hierarchy
        self._source = hierarchy.source
        self._draft = hierarchy.view(hierarchy.source)
        self._maintainers = maintainers
        self._mnt_by_rules = mnt_by_rules

    def may_add(self, new: Version) -> Finding:
        """Judge an addition by §9.9, as if no object with this key existed."""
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
            repository = self._draft.get(ObjectId("repository", self._source))
            return (
                self._consent(repository, "mnt-by")
                if repository
                else _missing(f"repository {self._source}")
            )
        return self._mnt_by_rules.may_add(new)

    def _may_allocate(self, new: Version) -> Finding:
        """Ask the most specific object that covers an as-block, aut-num, inetnum or inet6num."""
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
        if overlapped := self._partly_overlapped(new):
            return Refused(f"it overlaps part of {overlapped}")
        if parent.id == new.id:  # the copy of a delegated object, which is not lower
            return self._consent(parent, "mnt-by")
        return self._consent(parent, "mnt-lower", "mnt-by")

    def _partly_overlapped(self, new: Version) -> Version | None:
        """Return an object whose range overlaps the new one without nesting, if there is one.

        Ranges have to nest, or "most specific" would mean nothing.
        """
        bits, first, last = new.span
        if first >= last:
            return None
        for end in {first, last}:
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
        """Ask the routes with the longest match, or the inetnum if there are none (appendix F)."""
        class_name, span = route.id.class_name, route.span
        addresses = self._hierarchy.path([INETNUM_OF[class_name]], span)
        if routes := self._hierarchy.routes(class_name, span, addresses, without=route.id):
            longest = (parent for parent in routes if parent.span == routes[0].span)
            return any_of(
                self._route_consent(parent, route, lower=parent.span != span) for parent in longest
            )
        if not addresses.found:
            return _missing(f"a less specific {class_name} or {INETNUM_OF[class_name]}")
        inetnum = addresses.found[0]
        status = " ".join(inetnum.obj.values("status")[:1])
        if not status.upper().startswith(_ALLOCATED):
            return Refused(f"{inetnum} is not allocated: its status is {quoted(status)}")
        return self._route_consent(inetnum, route, lower=inetnum.span != span)

    def _may_name(self, new: Version) -> Finding:
        """Ask the object named left of the last colon of a hierarchical set name (§9.7)."""
        name = new.id.key.rpartition(":")[0]
        if is_as_number(name):
            parent, class_name = self._aut_num(name), "aut-num"
        else:
            class_name = new.id.class_name
            parent = self._draft.get(ObjectId(class_name, name))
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
        covering = self._hierarchy.path(AS_CLASSES, Span(32, number, number)).found
        return covering[0] if covering and covering[0].id.class_name == "aut-num" else None

    def _route_consent(self, parent: Version, route: Version, lower: bool) -> Finding:
        """Ask those of a parent's maintainers who may allow this route (§9.1).

        `mnt-lower` has a say only over what is strictly more specific, which `lower` indicates.
        """
        entitled = []
        for value in parent.obj.values("mnt-routes"):
            with suppress(RpslError):  # what cannot be read grants nothing
                names, ranges = parse_mnt_routes(value)
                if ranges is None or any(
                    prefix_range.matches(route.span) for prefix_range in ranges
                ):
                    entitled += [Name.parse(name, parent.source) for name in names]
        attributes = ["mnt-lower", "mnt-by"] if lower else ["mnt-by"]
        return self._consent(parent, *attributes, by_routes=entitled)

    def _consent(
        self, parent: Version, *attributes: str, by_routes: Sequence[Name] = ()
    ) -> Finding:
        """Return the consent of a maintainer in `by_routes` or in the parent's `attributes`."""
        groups = {"mnt-routes": by_routes} | {name: parent.names(name) for name in attributes}
        # Built backwards, so that a maintainer in several attributes gets the role of the first.
        roles = {
            name: f"the {attribute} of {parent}"
            for attribute in reversed(groups)
            for name in groups[attribute]
        }
        applicable = " or ".join(attribute for attribute, names in groups.items() if names)
        finding = self._maintainers.one_of(
            reversed(roles), f"the {applicable or 'mnt-by'} of {parent}", roles
        )
        return resting_on(finding, parent)


def _missing(what: str) -> Refused:
    return Refused(f"it needs {what}, and there is none in the repositories that may be consulted")
