"""Random histories, against a model simple enough to be right by inspection."""

import random

import pytest

from tests.support.keys import key

PREFIXES = ["192.0.2.0/24", "198.51.100.0/24", "2001:db8::/32"]


def random_history(rng, alpha, beta):
    """Transactions of both repositories, and ALPHA's routes after each of its own."""
    texts, routes, states = [], {}, {}
    beta_keys, highest = {beta.sequence: "b"}, 0
    for step in range(40):
        if rng.random() < 0.2:
            old, new = beta_keys[beta.sequence], f"b{step % 3}"
            texts.append(beta.transaction(*beta.maintainer("MAINT-B", key(new)), by=key(old)))
            beta_keys[beta.sequence] = new
            continue
        known = rng.choice([number for number in beta_keys if number >= highest - 1])
        keys = {"MAINT-A": "a", "BETA::MAINT-B": beta_keys[known]}
        signer = rng.choice([*keys.values(), beta_keys[beta.sequence]])
        after, objects, allowed = dict(routes), [], known >= highest
        highest = max(highest, known)
        for prefix in rng.choices(PREFIXES, k=rng.choice([1, 1, 2])):
            owner, deleting = rng.choice(list(keys)), rng.random() < 0.25
            text = alpha.route(prefix, descr=step, mnt_by=owner, delete="x" if deleting else None)
            allowed &= keys[after.get(prefix, (owner,))[0]] == signer
            allowed &= after.pop(prefix, None) is not None or not deleting
            after |= {} if deleting else {prefix: (owner, text)}
            objects.append(text)
        texts.append(alpha.transaction(*objects, by=key(signer), depends=[("BETA", known)]))
        routes = states[alpha.sequence] = after if allowed else routes
    return texts, states


@pytest.mark.parametrize("seed", range(5))
def test_any_order_and_batching_gives_the_models_state_at_every_moment(new_site, alpha, beta, seed):
    rng = random.Random(seed)
    site = new_site(alpha, beta).bootstrap()
    texts, states = random_history(rng, alpha, beta)
    texts += rng.sample(texts, 10)
    if seed:
        rng.shuffle(texts)
    while texts:
        count = rng.randint(1, 12)
        site.deliver(*texts[:count])
        del texts[:count]

    assert site.counts()[:2] == (alpha.sequence, 0)
    assert 0 < site.status()["failed"] < len(states)
    assert site.status()["objects"] == len(alpha.objects) + len(states[alpha.sequence])
    for sequence, routes in states.items():
        prefix = rng.choice(PREFIXES)
        shown = site.show("route6" if ":" in prefix else "route", f"{prefix}AS64500", at=sequence)
        assert shown == routes.get(prefix, (None, None))[1]
