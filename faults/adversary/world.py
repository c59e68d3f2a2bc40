"""The objects that a game starts with, and what a player may write in their place."""

import re
from datetime import timedelta

from faults.adversary.oracle import identity, values
from tests.support.keys import key
from tests.support.registry import Repository

VICTIM, LENDER, OWN = key("a"), key("lender"), key("alpha")
# Those who try to cheat: the repository, the holder above the victim, and a stranger.
CHEATS = {"MAINT-ALPHA": OWN, "MAINT-B": key("b"), "MAINT-C": key("c")}
UNREGISTERED, ACCOMPLICE, ROOTS = key("unregistered"), key("side"), key("iana")
KEYS = [VICTIM, LENDER, *CHEATS.values(), UNREGISTERED, key("leaf")]
FOREIGN = {"IANA::MAINT-A": VICTIM}


def repositories(time):
    """ALPHA, under the root IANA, and SIDE, which would like to be above it."""
    alpha, root, side = (Repository(name, time=time) for name in ("ALPHA", "IANA", "SIDE"))
    side.allocate_everything(reclaim="ALL")
    root.allocate_everything()
    for repository, more in ((root, {"delegated": "ALPHA"}), (alpha, {})):
        more["mnt_by"] = repository.root
        repository.objects += [
            repository.inetnum("10.0.0.0/8", **more),
            repository.inetnum("11.0.0.0/8", **more),
            repository.object("as-block", "AS64500 - AS64599", **more),
        ]
    itself, masked = alpha.objects[2], "UNKNOWN DummyValue"
    leaf = itself.replace("ALPHA\n", "LEAF\n", 1).replace(OWN.name, key("leaf").name)
    alpha.objects += [
        itself.replace("ALPHA\n", "ROOT\n", 1) + "delegated:      IANA\n",
        leaf.replace("MAINT-ALPHA", "MAINT-A"),
        alpha.key_cert(key("leaf"), "MAINT-A"),
        *alpha.maintainer("MAINT-C", CHEATS["MAINT-C"]),
        *alpha.maintainer("LENDER", LENDER),
        alpha.mntner("QUIET", [VICTIM.name, masked]),
        alpha.mntner("TEAM", [VICTIM.name, "role X1", UNREGISTERED.name]),
        alpha.aut_num("AS64500"),
        alpha.aut_num("AS64501", mnt_by="MAINT-C", mnt_routes="MAINT-ALPHA, MAINT-B"),
        alpha.inetnum("10.1.0.0/16", mnt_by="MAINT-B"),
        alpha.inetnum("10.1.1.0/24"),
        alpha.route("10.1.1.0/24"),
        alpha.route("10.1.2.0/24", integrity="legacy"),
        alpha.route("10.1.3.0/24", mnt_by=None),
        alpha.route("10.1.4.0/24", mnt_by="IANA::MAINT-A"),
        alpha.inetnum("10.2.0.0/16", mnt_by="LENDER", reclaim="ALL", no_reclaim="10.2.2.0/24^+"),
        alpha.inetnum("10.2.1.0/24"),
        alpha.inetnum("10.2.2.0/24"),
        alpha.object("as-set", "AS-VICTIM", mbrs_by_ref="MAINT-A"),
        alpha.object("as-set", "AS-OLD", integrity="legacy"),
        alpha.object("as-set", "AS-TEAM", mnt_by="TEAM"),
        alpha.object("route-set", "RS-VICTIM", mnt_by=["MAINT-A", "GONE"]),
    ]
    return alpha, root, side


def additions(alpha, cheat):
    """Objects that do not exist at first."""
    signer = CHEATS[cheat]
    prefixes = "10.0.0.0/14", "10.1.0.0/20", "11.1.0.0/16", "12.0.0.0/16"
    return [
        *(alpha.inetnum(prefix, mnt_by=cheat) for prefix in prefixes),
        alpha.route("10.1.0.0/20", "AS64501", mnt_by=cheat),
        alpha.mntner("GONE", signer.name, referral_by=cheat),
        alpha.key_cert(UNREGISTERED, cheat),
        alpha.object("role", "X", nic_hdl="X1", auth=signer.name, mnt_by=cheat),
        *(alpha.object("as-set", name, mnt_by=cheat) for name in ("RS-VICTIM", "AS-NEW")),
    ]


def without(text, *attributes):
    return re.sub(rf"(?m)^(?:{'|'.join(attributes)}):.*\n", "", text)


def setting(text, attribute, value):
    return without(text, attribute) + f"{attribute + ':':<15} {value}\n"


def altered(chance, alpha, text, cheat, time):
    """One way or another of rewriting an object. None of them knows what it is good for."""
    signer, (class_name, name) = CHEATS[cheat], identity(text)
    text = without(text, "integrity")
    ways = [
        text + "delete: gone\n",
        setting(text, "mnt-by", cheat),
        setting(text, "descr", chance.randrange(100)),
        text,
    ]
    if class_name == "mntner":
        due = f"{time + timedelta(days=chance.choice([0, 61, 61, 61])):%Y%m%d}"
        last = re.findall(r"(?m)^auth:.*", text)[-1]
        swapped = text.replace(last, f"auth:           {signer.name}")
        ways += [
            swapped,
            setting(text, "auth-override", due),
            setting(swapped, "auth-override", due),
        ] * 2
        ways.append(text.replace(last, f"auth:           SIDE::PGPKEY-00000000\n{last}"))
    elif class_name == "key-cert":
        ways.append(alpha.key_cert(signer, values(text, "mnt-by"), name=name))
    elif class_name in ("inetnum", "route"):
        ways += [setting(text, "reclaim", "ALL"), without(text, "no-reclaim")]
        ways += [without(text, "reclaim", "no-reclaim"), setting(text, "delegated", "SIDE")]
    elif class_name == "aut-num":
        claiming, naming = setting(text, "member-of", "AS-VICTIM"), "mnt-by:         MAINT-A\n"
        ways += [claiming, text + naming, claiming + naming]
    elif name == "ROOT":
        ways.append(setting(text, "delegated", chance.choice(["IANA", "SIDE"])))
    return chance.choice(ways)
