"""The promise, with no code of the product's: did the owners agree to what has changed?

A state is a dict of objects' texts, by class and key.
"""

import re
from datetime import UTC, datetime, timedelta
from ipaddress import ip_network

ANYONE = "a password"  # it rests on the repository's word, so it protects nothing


def values(text, attribute):
    lines = re.findall(rf"(?m)^{attribute}: *([^#\n]*)", text)
    return [item.strip() for line in lines for item in line.upper().split(",")]


def identity(text):
    class_name = text.partition(":")[0]
    key = values(text, "nic-hdl") or values(text, class_name)
    return class_name, key[0] + "".join(values(text, "origin"))


class Oracle:
    def __init__(self, keys, foreign):
        """`keys` are all that exist, and `foreign` the keys of other repositories' maintainers."""
        self._keys, self._foreign = keys, foreign

    def keys_of(self, state, text, attribute="mnt-by"):
        """All that can speak for the maintainers in an attribute."""
        found = set()
        for name in values(text, attribute):
            found |= {self._foreign[name]} if name in self._foreign else set()
            for auth in values(state.get(("mntner", name), ""), "auth"):
                certificate = state.get(("key-cert", auth), "")
                found |= {key for key in self._keys if key.armor.split("\n")[-5] in certificate}
                found |= {ANYONE} if "-PW" in auth else set()
        return found

    def unsigned(self, before, after, signers, time, doubtful):
        """Yield what has happened to objects without their owners, if only `signers` count."""
        signers = {*signers, ANYONE}
        new = [text for key, text in after.items() if before.get(key) != text]
        for key, old in before.items():
            if key in doubtful or signers & self.keys_of(before, old):
                continue
            if not values(old, "mnt-by"):
                if key not in after and len(signers) == 1:
                    yield "an object without mnt-by was deleted by nobody", key
                continue
            lenders = [text for text in before.values() if reclaims(text, old)]
            if any(signers & self.keys_of(before, text) for text in lenders):
                continue
            if after.get(key) != old and not self._by_referrer(
                before, old, after.get(key), signers, time
            ):
                yield f"a {key[0]} was changed without its owners", key
            for text in new if key in after else ():
                if harm := harm_done(text, before.get(identity(text), ""), old):
                    yield harm, key

    def _by_referrer(self, before, old, new, signers, time):
        if not signers & self.keys_of(before, old, "referral-by"):
            return False
        if any(day(due) <= time for due in values(old, "auth-override")):
            return True
        rest = [re.sub(r"(?m)^auth-override:.*\n", "", text or "") for text in (old, new)]
        notice = (day(due) - time for due in values(new or "", "auth-override"))
        return rest[0] == rest[1] and all(left >= timedelta(days=59) for left in notice)


def harm_done(text, earlier, victim):
    """Name what a new version of one object takes from another, which is unchanged."""
    (class_name, key), (victims_class, victims_key) = identity(text), identity(victim)
    if not earlier and class_name in ("mntner", "key-cert") and key in victim.upper().split():
        return "a name that others refer to was registered"
    if not earlier and key == victims_key and class_name.endswith("-set"):
        return "a set got a double of another class"
    if reclaims(text, victim) and not reclaims(earlier, victim):
        return "a reclaim was widened over another's object"
    is_newly_delegated = values(text, "delegated") and not values(earlier, "delegated")
    if is_newly_delegated and victims_class == class_name and covers(text, victim):
        return "another's addresses were delegated away"
    if victims_class == "as-set" and joins(text, victim) and not joins(earlier, victim):
        return "a stranger joined a set"
    return None


def joins(member, as_set):
    admitted = set(values(member, "mnt-by")) & set(values(as_set, "mbrs-by-ref"))
    return admitted and identity(as_set)[1] in values(member, "member-of")


def reclaims(holder, target):
    if not (values(holder, "reclaim") and covers(holder, target)):
        return False
    exempt = (ip_network(each.removesuffix("^+")) for each in values(holder, "no-reclaim"))
    reaches = holder.startswith("inetnum") or target.startswith("route:")
    return reaches and not any(network(target).subnet_of(each) for each in exempt)


def covers(holder, target):
    both = network(holder) and network(target) and identity(holder) != identity(target)
    return both and network(target).subnet_of(network(holder))


def network(text):
    match = re.match(r"(?:inetnum|route): +(\S+)", text)
    return match and ip_network(match[1])


def day(date):
    return datetime.strptime(date, "%Y%m%d").replace(tzinfo=UTC)
