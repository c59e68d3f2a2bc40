"""The commands that begin with `!`. Their answers and errors are worded as IRRd's."""

import json
from collections.abc import Callable
from dataclasses import replace

from irrmirror import __version__
from irrmirror.dialect.conversation import Conversation
from irrmirror.dialect.irrd_status import source_details
from irrmirror.dialect.replies import DONE, SILENCE, Reply
from irrmirror.dialect.searches import KeySearch, RouteSearch
from irrmirror.filters.expansion import Visit
from irrmirror.lookup.objects import Finder
from irrmirror.query.errors import QueryError
from irrmirror.query.index import ROUTES
from irrmirror.query.members import for_bgpq
from irrmirror.query.terms import parse_origin
from irrmirror.rpsl.keys import upper
from irrmirror.settings import PSEUDO_SOURCE, Settings

_NEED_A_PARAMETER = "tg6ijmnors@"
_FILTERS_WE_LACK = ("no-scope-filter", "no-route-preference-filter")


def run_command(conversation: Conversation, text: str) -> Reply:
    """Answer a command, given without its `!`."""
    if text.upper().startswith("FNO-"):  # the only commands whose case IRRd ignores
        text = text.lower()
    letter, parameter = text[:1], text[1:]
    if not letter:
        raise QueryError("Missing IRRD command")
    if letter not in COMMANDS:
        raise QueryError(f"Unrecognised command: {letter}")
    if letter in _NEED_A_PARAMETER and not parameter:
        raise QueryError(f"Missing parameter for {letter} query")
    return COMMANDS[letter](conversation, parameter)


def _persist(conversation: Conversation, _: str) -> Reply:
    conversation.is_persistent = True
    return SILENCE


def _quit(conversation: Conversation, _: str) -> Reply:
    conversation.has_quit = True
    return SILENCE


def _name_client(conversation: Conversation, name: str) -> Reply:
    conversation.client = name
    return DONE


def _timeout(conversation: Conversation, seconds: str) -> Reply:
    if not (
        seconds.isascii() and seconds.isdigit() and len(seconds) < 9 and 0 < int(seconds) <= 1000
    ):
        raise QueryError(f"Invalid value for timeout: {seconds[:60]}")
    conversation.timeout = int(seconds)
    return DONE


def _sources(conversation: Conversation, names: str) -> Reply:
    if names == "-lc":
        return Reply.of(",".join(conversation.catalog.as_listed(conversation.scope)))
    if names != "-*":
        conversation.scope = conversation.scope.selecting(names.split(","))
    return DONE


def _exclude(conversation: Conversation, names: str) -> Reply:
    if names == "-lc":
        return Reply("ok", ",".join(conversation.excluded).encode())
    conversation.excluded = [upper(name) for name in names.split(",") if name]
    return DONE


def _pin(conversation: Conversation, moment: str) -> Reply:
    if moment == "-lc":
        positions = (f"{name}:{at}" for name, at in conversation.scope.pinned.items() if at >= 0)
        return Reply.of(",".join(positions) or "now")
    conversation.scope = conversation.catalog.pinned(conversation.scope, moment)
    return DONE


def _filter(conversation: Conversation, text: str) -> Reply:
    name, _, value = text.lower().partition("=")
    if name == "min-integrity":
        conversation.scope = conversation.scope.requiring(value)
        return DONE
    if name == "no-rpki-filter":
        conversation.scope = replace(conversation.scope, shows_invalid=True)
        return Reply.of(
            "Filtering out RPKI invalids is disabled for !r and RIPE style "
            "queries for the rest of this connection."
        )
    if name not in _FILTERS_WE_LACK:
        raise QueryError("Unrecognised command: f")
    return Reply.of("This server has no such filter.")


def _originated(class_name: str) -> Callable[[Conversation, str], Reply]:
    """Make `!g` or `!6`, which give the prefixes of an origin."""

    def command(conversation: Conversation, origin: str) -> Reply:
        number = parse_origin(origin)
        return Reply.of(conversation.expander().originated(number, class_name).text[:-1])

    return command


def _prefixes_of_as_set(conversation: Conversation, text: str) -> Reply:
    """`!a`, `!a4` and `!a6`."""
    classes = {"4": ["route"], "6": ["route6"]}.get(text[:1])
    if not (name := text[1:] if classes else text):
        raise QueryError("Missing required set name for A query")  # bgpq4 probes for these words
    expander = conversation.expander()
    if (root := expander.find(name, ["as-set"])) is None:
        return Reply("missing")
    return Reply.of(expander.prefixes_of(root, classes or ROUTES).text())


def _members(conversation: Conversation, text: str) -> Reply:
    """`!i`: a set's own members, or with `,1` all that it stands for."""
    expander = conversation.expander()
    if (root := expander.find(text.removesuffix(",1"))) is None:
        return Reply("missing")
    if not text.endswith(",1"):
        return Reply.of(" ".join(expander.listed(root)))
    if root.id.class_name == "as-set":
        numbers = expander.origins_of(root).tolist()
        return Reply.of(" ".join(sorted(f"AS{number}" for number in numbers)))
    visits = expander.walk(root)
    prefixes = set(expander.prefixes(visits).strings())
    if conversation.client.startswith("bgpq"):
        prefixes = _as_bgpq_needs_them(prefixes, visits, conversation.scope.settings)
    return Reply.of(" ".join(sorted(prefixes)))


def _as_bgpq_needs_them(prefixes: set[str], visits: list[Visit], settings: Settings) -> set[str]:
    """Give an end to the open ranges that we have derived. Those that a set lists stay open."""
    longest = {32: settings.query.bgpq_longest_ipv4, 128: settings.query.bgpq_longest_ipv6}
    unranged = (visit for visit in visits if visit.operator is None)
    listed = {member.name for visit in unranged for member in visit.entry.others}
    rewritten = {for_bgpq(prefix, None if prefix in listed else longest) for prefix in prefixes}
    return rewritten - {""}


def _routes(conversation: Conversation, text: str) -> Reply:
    """`!r`: the routes for a prefix, or those above or below it."""
    query = RouteSearch(conversation, text)
    return query.reply(query.search())


def _object(conversation: Conversation, text: str) -> Reply:
    """`!m`: one object, by class and key."""
    query = KeySearch(conversation, text)
    return query.reply(query.search())


def _maintained(conversation: Conversation, maintainer: str) -> Reply:
    """`!o`: all objects of a maintainer."""
    finder = Finder(conversation.catalog, conversation.scope)
    return Reply.of_objects(finder.referring("mnt-by", maintainer), finder)


def _serials(conversation: Conversation, names: str) -> Reply:
    known = {
        name: f"Y:0-{state.serial}" if state.serial else "Y:-"
        for name, state in conversation.catalog.present.states.items()
    }
    wanted = list(known) if names == "-*" else upper(names).split(",")
    if conversation.catalog.settings.rpki:
        known[PSEUDO_SOURCE] = "N:-"
    lines = (f"{ascii(name)[1:-1]}:{known.get(name, 'X:Database unknown')}" for name in wanted)
    return Reply.of("\n".join(lines))


def _status(conversation: Conversation, names: str) -> Reply:
    known = source_details(conversation.catalog)
    wanted = known if names in ("", "-*") else upper(names).split(",")
    answer = {name: known.get(name, {"error": "Unknown source"}) for name in wanted}
    return Reply.of(json.dumps(answer, indent=4))


COMMANDS: dict[str, Callable[[Conversation, str], Reply]] = {
    "!": _persist,
    "q": _quit,
    "t": _timeout,
    "n": _name_client,
    "v": lambda *_: Reply.of(f"IRRd -- version 4 compatible, irrmirror {__version__}"),
    "s": _sources,
    "e": _exclude,
    "@": _pin,
    "f": _filter,
    "g": _originated("route"),
    "6": _originated("route6"),
    "a": _prefixes_of_as_set,
    "i": _members,
    "r": _routes,
    "m": _object,
    "o": _maintained,
    "j": _serials,
    "J": _status,
}
