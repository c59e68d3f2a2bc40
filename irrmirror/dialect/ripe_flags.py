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

_FLAGS_WITH_A_VALUE = ("-i", "-q", "-s", "-t", "-T", "-V", "--at", "--min-integrity")
_ROUTE_SEARCHES = ("-x", "-l", "-L", "-M")
_SWITCHES = (*_ROUTE_SEARCHES, "-a", "-k", "-K", "-r", "-F")


def run_flags(conversation: Conversation, text: str) -> Reply:
    """Answer a query in RIPE's style, such as `-T route -i origin AS64500`."""
    flags, term = _parse(text)
    if "-k" in flags:
        conversation.is_persistent = True
    if "-s" in flags:  # as in IRRd, the choice lasts for the connection
        conversation.scope = conversation.scope.selecting(flags["-s"].split(","))
    elif "-a" in flags:
        conversation.select_usual_sources()
    if "-q" in flags:
        return Reply.of(_information(conversation, flags["-q"]), ripe=True)
    if "-t" in flags:
        return Reply.of(_template(flags["-t"].lower()), ripe=True)
    if not term:
        return Reply.of("", ripe=True)
    finder = _finder(conversation, flags)
    versions = _search(finder, flags, term)
    if "-K" in flags:
        return Reply.of("\n".join(dict.fromkeys(map(_key_fields, versions))), ripe=True)
    return Reply.of_objects(versions, finder, ripe=True)


def _information(conversation: Conversation, topic: str) -> str:
    """Answer `-q version` or `-q sources`."""
    if topic.lower() == "version":
        return f"% irrmirror {__version__}"
    if topic.lower() != "sources":
        raise QueryError(f"Unrecognised parameter: {quoted(topic)}")
    permission = "X" if conversation.may_mirror else "N"
    lines = []
    for state in conversation.catalog.present.states.values():
        has_changes = state.serial > state.kept_after
        kept = f"{state.kept_after + 1}-{state.serial}" if has_changes else "Unknown"
        lines.append(f"{state.name}:3:{permission}:{kept}")
    return "\n".join(lines)


def _parse(text: str) -> tuple[dict[str, str], str]:
    """Return the flags with their values, and the search term."""
    flags, terms, words = {}, [], iter(text.split())
    for word in words:
        if word in _FLAGS_WITH_A_VALUE:
            if not (value := next(words, "")):
                raise QueryError(f"Missing argument for flag/search: {word[1:]}")
            flags[word] = value
        elif word in _SWITCHES:
            flags[word] = ""
        elif word.startswith("-") and word != "-":
            raise QueryError(f"Unrecognised flag/search: {word[1:60]}")
        else:
            terms.append(word)
    searches = flags.keys() & {"-i", *_ROUTE_SEARCHES}
    if searches and not terms:
        raise QueryError(f"Missing argument for flag/search: {next(iter(searches))[1:]}")
    return flags, " ".join(terms)


def _finder(conversation: Conversation, flags: dict[str, str]) -> Finder:
    scope = conversation.scope
    if "--min-integrity" in flags:
        scope = scope.requiring(flags["--min-integrity"])
    if "--at" in flags:
        scope = conversation.catalog.pinned(scope, flags["--at"])
    return Finder(conversation.catalog, scope, _classes(flags))


def _classes(flags: dict[str, str]) -> Collection[str]:
    if "-T" in flags:
        return CLASSES.keys() & flags["-T"].lower().split(",")
    return CLASSES


def _search(finder: Finder, flags: dict[str, str], term: str) -> list[Version]:
    if "-i" in flags:
        return finder.referring(flags["-i"], term)
    if route_flags := [flag for flag in flags if flag in _ROUTE_SEARCHES]:
        return finder.routes(parse_addresses(term), route_flags[0].removeprefix("-"))
    versions, classes = finder.anything(term), _classes(flags)
    if not versions and len(classes) == 1:
        referral = finder.referral(*classes)
        if referral:
            raise QueryError(referral)
    return versions


def _key_fields(version: Version) -> str:
    """Return what `-K` shows of an object: its key, and the members of a set."""
    class_name, key = version.id
    fields = [(CLASSES[class_name].key_attribute, key)]
    if class_name in ROUTES:
        fields = list(zip((class_name, "origin"), split_route(key), strict=True))
    for name in ("members", "mp-members"):
        fields += [
            (name, member.lower() if "/" in member else upper(member))
            for member in version.obj.items(name)
        ]
    return "".join(f"{name}: {value}\n" for name, value in fields)


def _template(class_name: str) -> str:
    """Answer `-t`: list the attributes of a class."""
    if (schema := CLASSES.get(class_name)) is None:
        raise QueryError(f"Unknown object class: {quoted(class_name)}")
    keys = {schema.key_attribute}
    if class_name in ROUTES:
        keys.add("origin")
    # The attribute that names the class comes first, and `source` last.
    names = sorted(schema.attributes, key=lambda name: (name != class_name, name == "source"))
    width, lines = max(map(len, names)) + 3, []
    for name in names:
        occurs = schema.attributes[name]
        if name in keys:
            kind = "primary/look-up key"
        elif name in INDEXED:
            kind = "look-up key"
        else:
            kind = ""
        presence = "[mandatory]" if occurs.mandatory else "[optional]"
        count = "[multiple]" if occurs.repeatable else "[single]"
        lines.append(f"{name + ':':<{width}} {presence:<12} {count:<11} [{kind}]\n")
    return "".join(lines)
