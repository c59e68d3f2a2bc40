"""A repository that changes its keys by hand, and a mirror that is restarted at every step."""

from datetime import timedelta

from tests.support.keys import key


class Rolling:
    """Keys are known by a letter. The mirror is configured with A, which is `repository.key`."""

    def __init__(self, site, repository, clock):
        self.site, self.repository, self.clock = site, repository, clock
        self._listing = repository.objects[2]

    def key(self, letter):
        return self.repository.key if letter == "A" else key(f"anchor-{letter}").with_one_subkey()

    def objects(self, listed, revoked=""):
        """The repository object with these keys, and their key-certs."""
        repository = self.repository
        lines = "".join(f"repository-cert: {self.key(each).name}\n" for each in listed)
        certs = [
            repository.key_cert(
                self.key(each).revoked() if each in revoked else self.key(each), "MAINT-A"
            )
            for each in dict.fromkeys(listed + revoked)
        ]
        own = f"repository-cert: {repository.key.name}\n"
        return [self._listing.replace(own, lines), *certs]

    def text(self, listed=None, revoked="", by="A", **options):
        objects = [self.repository.route()] if listed is None else self.objects(listed, revoked)
        return self.repository.transaction(*objects, signer=self.key(by), **options)

    def publish(self, listed=None, revoked="", by="A", **options):
        """Returns the keys' states afterwards. With no list, it is an ordinary transaction."""
        return self.deliver(self.text(listed, revoked, by, **options))

    def deliver(self, *texts):
        self.site.deliver(*texts)
        self.site.restart()
        return self.states

    def wait(self, **duration):
        self.clock.tick(timedelta(**duration))

    @property
    def states(self):
        letters = {self.key(each).fingerprint: each for each in "ABCDEFG"}
        listed = self.site.json("keys", "list")["sources"][self.repository.name]
        return {letters[each["fingerprint"]]: each["state"] for each in listed}

    def standing_by(self, listed="AB"):
        self.publish(listed)
        self.wait(days=30)
        assert self.publish() == dict.fromkeys(listed, "Valid")
        return self

    def accepts(self, letter):
        before = self.site.counts(self.repository.name)[0]
        self.publish(by=letter, sequence=before + 1)
        self.repository.sequence = self.site.counts(self.repository.name)[0]
        return self.repository.sequence > before
