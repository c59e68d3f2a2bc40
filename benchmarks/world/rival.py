"""The plain Python that we have to beat: all in memory, with no RPKI, no sorting and no socket."""


def as_numbers(sets, name):
    """Return all that a set lists, at any depth, apart from other sets."""
    seen, waiting = {name}, [name]
    while waiting:
        for member in sets[waiting.pop()]:
            if member not in seen:
                seen.add(member)
                if member in sets:
                    waiting.append(member)
    return seen - sets.keys()


def prefixes(sets, routes, name):
    """Return a set's prefixes. `routes` has the prefixes of each origin."""
    result = set()
    for origin in as_numbers(sets, name):
        result.update(routes.get(origin, ()))
    return result


def answer(sets, routes, name):
    return " ".join(prefixes(sets, routes, name))
