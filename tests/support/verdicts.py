from datetime import UTC, datetime

from irrmirror.origination.submission import Accepted, Rejected


def passes(site, text):
    verdict = site.verdict(text)
    assert verdict["outcome"] == "applied", verdict["reason"]
    return verdict


def fails(site, text, because):
    verdict = site.verdict(text)
    assert verdict["outcome"] == "rejected", verdict["reason"]
    assert because in verdict["reason"], verdict["reason"]


def alarms(site, source="ALPHA"):
    return [alarm["kind"] for alarm in site.status(source)["alarms"]]


class World:
    """A repository and its mirror. Each scenario is put to both, and they have to agree."""

    def __init__(self, repository, origin, mirror):
        self.repository, self.origin, self.mirror = (
            repository,
            origin.bootstrap(),
            mirror.bootstrap(),
        )

    def allows(self, *objects, by):
        name = self.repository.name
        result = self.origin.decide(self.repository.submitted(*objects, by=by), name)
        assert isinstance(result, Accepted), result
        self.repository.sequence = result.sequence
        verdict = passes(self.mirror, self.origin.issued(result.sequence, name))
        ours = self.origin.explain(result.sequence, name)
        assert verdict | {"processed_at": None} == ours | {"processed_at": None}
        return verdict

    def refuses(self, *objects, by, because):
        """An honest repository refuses it. A dishonest one signs it all the same, and is caught."""
        submitted = self.repository.submitted(*objects, by=by)
        result = self.origin.decide(submitted, self.repository.name)
        assert isinstance(result, Rejected), result
        assert because in result.reason, result.reason
        others = [(each.name, each.sequence, each.time) for each in self.origin.repositories[1:]]
        dishonest = self.repository.issue(submitted, depends=others, at=datetime.now(UTC))
        fails(self.mirror, dishonest, because)
        self.origin.deliver(dishonest)  # to keep the two in step
