"""Registries and a validator that keep changing, misbehave on demand, and remember every state."""

import gzip
import hashlib
import json
import random
import re
import threading
import time
import uuid
from contextlib import ExitStack
from datetime import UTC, datetime
from email.utils import formatdate

from joserfc import jws
from joserfc.jwk import ECKey

from tests.support.registry import rpsl
from tests.support.routers import roa
from tests.support.servers import scripted

TROUBLES = ("outage", "truncation", "broken file", "stale copy")
_SIZE = 400
_SECONDS_BETWEEN_DUMPS = 2


class Service(ExitStack):
    """Publishes files over HTTP. `states` numbers each set of prefixes that it has ever had."""

    stale_share = 0.6  # of the requests, as one machine of several has the stale copy

    def __init__(self, name, number, seed):
        super().__init__()
        self.name, self.origin, self.trouble = name, 64500 + number, None
        self.lock, self._chance = threading.RLock(), random.Random(seed)
        self.first_octet, self._added = 10 + number, 0
        self.prefixes = [self._new_prefix() for _ in range(_SIZE)]
        self.states = {frozenset(self.prefixes): 0}
        self._editions = [{}]  # of its files: by path, the content and when it was written
        self.url = f"http://127.0.0.1:{self.enter_context(scripted(self._answer_http))}"

    def _new_prefix(self):
        self._added += 1
        return f"{self.first_octet}.{self._added >> 8}.{self._added & 255}.0/24"

    def _change(self):
        """Add a prefix or delete an old one, so that no state ever comes back."""
        is_addition = len(self.prefixes) <= _SIZE
        if is_addition:
            self.prefixes.append(prefix := self._new_prefix())
        else:
            prefix = self.prefixes.pop(self._chance.randrange(_SIZE // 2))
        return is_addition, prefix

    def _reach_state(self):
        self.states[frozenset(self.prefixes)] = len(self.states)

    def _publish(self, files):
        written = {path: (content, time.time()) for path, content in files.items()}
        self._editions = [*self._editions[-30:], self._editions[-1] | written]

    def _answer_http(self, head, client):
        with self.lock:
            is_stale = self.trouble == "stale copy" and self._chance.random() < self.stale_share
            files, trouble = self._editions[0 if is_stale else -1], self.trouble
        if trouble == "outage":
            client.sendall(self._chance.choice([b"", b"HTTP/1.0 503 Busy\r\n\r\n"]))
            return
        if not (file := files.get(head.split()[1].lstrip("/"))):
            client.sendall(b"HTTP/1.0 404 Not Found\r\n\r\n")
            return
        content, written = file
        if trouble == "broken file" and len(content) > 100:
            content = self._chance.choice([self._cut(content), b"", b"<html>Maintenance</html>"])
        tag = f'"{hashlib.sha256(content).hexdigest()}"'
        if f"If-None-Match: {tag}" in head:
            client.sendall(b"HTTP/1.0 304 Not Modified\r\n\r\n")
            return
        fields = f"Content-Length: {len(content)}\r\nETag: {tag}\r\n"
        fields += f"Last-Modified: {formatdate(written, usegmt=True)}\r\n"
        body = self._cut(content) if trouble == "truncation" else content
        client.sendall(f"HTTP/1.0 200 OK\r\n{fields}\r\n".encode() + body)

    def _cut(self, data):
        return data[: self._chance.randrange(len(data))]


class Validator(Service):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.settings = {"vrps": f"{self.url}/vrps.json"}
        self.reset()

    def step(self):
        self._change()
        self._export(self.prefixes)

    def reset(self):
        """A validator that starts anew may write an empty file first."""
        self._export([])

    def _export(self, prefixes):
        roas = [roa(f"{prefix} {self.origin}") for prefix in prefixes]
        metadata = {"buildtime": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"}
        self._publish({"vrps.json": json.dumps({"metadata": metadata, "roas": roas}).encode()})


class DumpRegistry(Service):
    """It has only dumps."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.serial, self._dumped_at = 10_000_000, 0
        self.settings = {"dump": f"{self.url}/db.gz", "serial": f"{self.url}/CURRENTSERIAL"}

    def route(self, prefix):
        return rpsl("route", prefix, origin=f"AS{self.origin}", source=self.name)

    def objects(self):
        own_set = rpsl("as-set", f"AS-{self.name}", members=f"AS{self.origin}", source=self.name)
        return [own_set, *map(self.route, self.prefixes)]

    def step(self):
        self._advance()
        self._reach_state()
        if time.monotonic() - self._dumped_at > _SECONDS_BETWEEN_DUMPS:
            self.dump()

    def _advance(self):
        self._change()
        self.serial += 1

    def dump(self):
        self._dumped_at = time.monotonic()
        text = "\n".join(self.objects()).encode()
        self._publish({"db.gz": gzip.compress(text), "CURRENTSERIAL": b"%d\n" % self.serial})

    def reset(self):
        """Count anew from far below, as after a rebuilt database."""
        self.serial -= 50_000
        self.forget()

    def forget(self):
        """Let all changes so far expire."""
        self._dumped_at = 0


class Nrtm3Registry(DumpRegistry):
    # A new serial beside a dump that is old, and yet newer than the last loaded, fools any mirror.
    stale_share = 1

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._journal = {}
        port = self.enter_context(scripted(self._answer_nrtm, is_one_line=True))
        self.settings["nrtm3"] = f"127.0.0.1:{port}"

    def _advance(self):
        is_addition, prefix = self._change()
        self.serial += 1
        verb = "ADD" if is_addition else "DEL"
        self._journal[self.serial] = f"{verb} {self.serial}\n\n{self.route(prefix)}\n"

    def forget(self):
        self._journal = {}
        super().forget()

    def _answer_nrtm(self, query, client):
        first = int(re.fullmatch(rf"-g {self.name}:3:(\d+)-\w+", query)[1])
        with self.lock:
            if self.trouble == "outage":
                reply = self._chance.choice(["", "%ERROR:403: not authorized\n"])
            elif first == self.serial + 1:
                reply = "% Warning: there are no newer updates available\n"
            elif first not in self._journal:
                oldest = min(self._journal, default=self.serial)
                reply = f"%ERROR:401: invalid range: Not within {oldest}-{self.serial}\n"
            else:
                changes = "".join(self._journal[each] for each in range(first, self.serial + 1))
                reply = f"%START Version: 3 {self.name} {first}-{self.serial}\n\n{changes}"
                reply += f"%END {self.name}\n"
            reply = self._cut(reply) if self.trouble == "truncation" else reply
        client.sendall(reply.encode())


class Nrtm4Registry(DumpRegistry):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._key = ECKey.generate_key("P-256")
        self._publish({"key.pem": self._key.as_pem(private=False)})
        self.settings = {"nrtm4": f"{self.url}/notification", "nrtm4_key": f"{self.url}/key.pem"}
        self.reset()

    def reset(self):
        self._session, self.serial = str(uuid.uuid4()), 1
        self.forget()

    def forget(self):
        self._deltas = []
        self.dump()

    def _advance(self):
        records = []
        for is_addition, prefix in (self._change(), self._change(), self._change()):
            key = f"{prefix}AS{self.origin}"
            deletion = {"action": "delete", "object_class": "route", "primary_key": key}
            addition = {"action": "add_modify", "object": self.route(prefix)}
            records.append(addition if is_addition else deletion)
        self.serial += 1
        self._deltas = [*self._deltas[-200:], self._file("delta", records)]
        self._notify()

    def dump(self):
        self._dumped_at = time.monotonic()
        self._snapshot = self._file("snapshot", [{"object": text} for text in self.objects()])
        self._notify()

    def _header(self, kind):
        names = {"source": self.name, "session_id": self._session}
        return {"nrtm_version": 4, "type": kind, "version": self.serial} | names

    def _file(self, kind, records):
        data = "".join(f"\x1e{json.dumps(each)}\n" for each in (self._header(kind), *records))
        path = f"{kind}-{uuid.uuid4()}.json.gz"
        self._publish({path: (content := gzip.compress(data.encode()))})
        return {"version": self.serial, "url": path, "hash": hashlib.sha256(content).hexdigest()}

    def _notify(self):
        payload = self._header("notification") | {"timestamp": datetime.now(UTC).isoformat()}
        payload |= {"snapshot": self._snapshot, "deltas": self._deltas}
        signed = jws.serialize_compact({"alg": "ES256"}, json.dumps(payload), self._key)
        self._publish({"notification": signed.encode()})
