"""Queries in RIPE's style: flags, and something to look for."""

from collections.abc import Collection

from irrmirror import __version__
from irrmirror.dialect.conversation import Conversation
from irrmirror.dialect.replies import Reply
from irrmirror.errors import quoted
from irrmirror.lookup.objects import Finder
from irrmirror.query.errors import QueryError
from irrmirror.query.index import ROUTES, split_route
from irrmirror.query.terms import parse_addresses
from irrmirror.rpsl.keys import upper
from irrmirror.rpsl.schema import CLASSES, INDEXED
from irrmirror.rpsl.versions import Version

_WITH_A_VALUE = ("-i", "-q", "-s", "-t", "-T", "-V", "--at", "--min-integrity")
_ROUTE_SEARCHES = ("-x", "-l", "-L", "-M")
_SWITCHES = (*_ROUTE_SEARCHES, "-a", "-k", "-K", "-r", "-F")


def run_flags(talk: Conversation, text: str) -> Reply:
    flags, term = _parse(text)
    talk.is_persistent |= "-k" in flags
    if "-s" in flags:  # as in IRRd, the choice lasts for the connection
        talk.scope = talk.scope.selecting(flags["-s"].split(","))
    elif "-a" in flags:
        talk.select_usual_sources()
    if "-q" in flags:
        return Reply.of(_information(talk, flags["-q"]), ripe=True)
    if "-t" in flags:
        return Reply.of(_template(flags["-t"].lower()), ripe=True)
    if not term:
        return Reply.of("", ripe=True)
    found = _search(finder := _finder(talk, flags), flags, term)
    if "-K" in flags:
        return Reply.of("\n".join(dict.fromkeys(map(_key_fields, found))), ripe=True)
    return Reply.of_objects(found, finder, ripe=True)


def _information(talk: Conversation, topic: str) -> str:
    if topic.lower() == "version":
        return f"% irrmirror {__version__}"
    if topic.lower() != "sources":
        raise QueryError(f"Unrecognised parameter: {quoted(topic)}")
    lines, permission = [], "X" if talk.may_mirror else "N"
    for state in talk.catalog.present.states.values():
        has_changes = state.serial > state.kept_after
        kept = f"{state.kept_after + 1}-{state.serial}" if has_changes else "Unknown"
        lines.append(f"{state.name}:3:{permission}:{kept}")
    return "\n".join(lines)


def _parse(text: str) -> tuple[dict[str, str], str]:
    flags, terms, words = {}, [], iter(text.split())
    for word in words:
        if word in _WITH_A_VALUE:
            if not (value := next(words, "")):
                raise QueryError(f"Missing argument for flag/search: {word[1:]}")
            flags[word] = value
        elif word in _SWITCHES:
            flags[word] = ""
        elif word.startswith("-") and word != "-":
            raise QueryError(f"Unrecognised flag/search: {word[1:60]}")
        else:
            terms.append(word)
    for flag in flags.keys() & {"-i", *_ROUTE_SEARCHES} if not terms else ():
        raise QueryError(f"Missing argument for flag/search: {flag[1:]}")
    return flags, " ".join(terms)


def _finder(talk: Conversation, flags: dict[str, str]) -> Finder:
    scope = talk.scope
    if "--min-integrity" in flags:
        scope = scope.requiring(flags["--min-integrity"])
    if "--at" in flags:
        scope = talk.catalog.pinned(scope, flags["--at"])
    return Finder(talk.catalog, scope, _classes(flags))


def _classes(flags: dict[str, str]) -> Collection[str]:
    return CLASSES.keys() & flags["-T"].lower().split(",") if "-T" in flags else CLASSES


def _search(finder: Finder, flags: dict[str, str], term: str) -> list[Version]:
    if "-i" in flags:
        return finder.referring(flags["-i"], term)
    if how := next((flag for flag in flags if flag in _ROUTE_SEARCHES), None):
        return finder.routes(parse_addresses(term), how[1])
    found, classes = finder.anything(term), _classes(flags)
    if not found and len(classes) == 1 and (elsewhere := finder.referral(*classes)):
        raise QueryError(elsewhere)
    return found


def _key_fields(version: Version) -> str:
    class_name, key = version.id
    fields = [(CLASSES[class_name].key_attribute, key)]
    if class_name in ROUTES:
        fields = list(zip((class_name, "origin"), split_route(key), strict=True))
    for name in ("members", "mp-members"):
        fields += [(name, m.lower() if "/" in m else upper(m)) for m in version.obj.items(name)]
    return "".join(f"{name}: {value}\n" for name, value in fields)


def _template(class_name: str) -> str:
    if (schema := CLASSES.get(class_name)) is None:
        raise QueryError(f"Unknown object class: {quoted(class_name)}")
    keys = {schema.key_attribute, *(["origin"] if class_name in ROUTES else [])}
    names = sorted(schema.attributes, key=lambda name: (name != class_name, name == "source"))
    width, lines = max(map(len, names)) + 3, []
    for name in names:
        occurs = schema.attributes[name]
        kind = "primary/look-up key" if name in keys else "look-up key" * (name in INDEXED)
        presence = "[mandatory]" if occurs.mandatory else "[optional]"
        count = "[multiple]" if occurs.repeatable else "[single]"
        lines.append(f"{name + ':':<{width}} {presence:<12} {count:<11} [{kind}]\n")
    return "".join(lines)
