"""A backlog gets the same verdicts with the worker, without it, and when it fails."""

import shutil
import signal
import sys
from unittest import mock

import psutil
import pytest

from irrmirror.replication import parsed, replicator, worker
from irrmirror.replication.admission import Dropped
from irrmirror.replication.opening import reconfigure
from irrmirror.settings import load_settings
from irrmirror.trust import precomputed, sequoia
from irrmirror.wire.events import Transmission
from tests.support.keys import key
from tests.support.peer import eventually
from tests.support.registry import countersigned, frame, signature_object
from tests.support.site import toml

BATCH = 10


def workers(parent=None):
    def is_worker(process):
        try:
            return "worker_process" in " ".join(process.cmdline())
        except psutil.Error:
            return False

    return list(filter(is_worker, psutil.Process(parent).children()))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def most_kept(site):
    stores = site.replicator.worker.precomputed, site.replicator.worker.parsed
    return max(len(table) for store in stores for table in vars(store).values())


def failures(site):
    return dict(site.sql("SELECT sequence::int, reason FROM log WHERE outcome <> 'applied'"))


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("irrmirror.replication.batches.BATCH_COUNT", BATCH)
    monkeypatch.setattr(replicator, "BATCH_COUNT", BATCH)
    monkeypatch.setattr(worker, "LEAST_BACKLOG", 4)
    monkeypatch.setattr(worker, "_cores", lambda: 2)


@pytest.fixture
def ahead(small_batches, monkeypatch):
    """The worker wins every race, so that the writer has each result that it could misuse."""
    send = worker._Process.send

    def send_and_wait(process, request):
        send(process, request)
        eventually(lambda: not process.unanswered or process.has_ended)

    monkeypatch.setattr(worker._Process, "send", send_and_wait)


@pytest.fixture
def verified_here(monkeypatch):
    """The texts that the writer has had to verify itself."""
    texts, verifies = [], sequoia.verifies

    def recording(certificate, signature, text):
        texts.append(text)
        return verifies(certificate, signature, text)

    monkeypatch.setattr(sequoia, "verifies", recording)
    return texts


def test_the_writer_verifies_only_the_first_batch(site, alpha, ahead, verified_here):
    site.deliver(*alpha.routes(3 * BATCH))
    assert (site.counts(), len(verified_here)) == ((40, 0, 0), BATCH)


def test_the_writer_parses_only_the_first_batch(site, alpha, ahead):
    with mock.patch.object(parsed, "read_transaction", wraps=parsed.read_transaction) as here:
        site.deliver(*alpha.routes(3 * BATCH))
    assert (site.counts(), here.call_count) == ((40, 0, 0), BATCH)


def test_a_change_of_syntax_counts_for_what_is_parsed_already(site, alpha, ahead):
    texts = alpha.routes(BATCH)
    texts += [alpha.transaction(alpha.route(descr=n, colour="blue")) for n in range(BATCH)]
    site.replicator.receive([Transmission("plain", text) for text in texts])
    site.config.write_text(site.config.read_text() + 'syntax = "strict"\n')
    reconfigure(site.replicator, load_settings(site.config))
    site.deliver(*texts[BATCH:])
    assert sorted(failures(site)) == list(range(21, 31))


def test_countersignatures_are_verified_ahead(new_site, alpha, tmp_path, ahead, verified_here):
    (tmp_path / "friend.asc").write_text(key("friend").armor)
    tables = toml("[countersigners.FRIEND]", {"keys": [str(tmp_path / "friend.asc")]})
    site = new_site(alpha, tables=tables, trust=["FRIEND"]).bootstrap()
    verified_here.clear()
    site.deliver(*(countersigned(text, "FRIEND", key("friend")) for text in alpha.routes(30)))
    assert (site.counts(), len(verified_here)) == ((40, 0, 0), 2 * BATCH)


def test_a_key_that_is_made_in_the_batch_is_used_ahead(site, alpha, ahead, verified_here):
    texts = alpha.routes(BATCH)
    texts.append(alpha.transaction(*alpha.maintainer("MAINT-C", key("c")), by=key("c")))
    for number in range(BATCH - 1):
        route = alpha.route(descr=number, mnt_by="MAINT-C")
        texts.append(alpha.transaction(route, by=key("c")))
    site.deliver(*texts)
    assert len(verified_here) == BATCH


@pytest.mark.parametrize("change", ["revoked", "replaced", "deleted", "no longer named"])
def test_a_key_that_changes_inside_a_batch(site, new_site, alpha, ahead, change):
    alone, old = new_site(alpha).bootstrap(), key("a")
    changed = {
        "revoked": [alpha.key_cert(old.revoked(), "MAINT-A")],
        "replaced": [alpha.key_cert(key("c"), "MAINT-A", name=old.name)],
        "deleted": [
            alpha.mntner("MAINT-A", key("b").name),
            alpha.key_cert(old, "MAINT-A") + "delete: lost\n",
        ],
        "no longer named": [alpha.mntner("MAINT-A", key("b").name)],
    }
    texts = [*alpha.routes(BATCH + 4), alpha.transaction(*changed[change]), *alpha.routes(BATCH)]
    site.deliver(*texts)
    assert sorted(failures(site)) == list(range(26, 36))

    alone.replicator.worker.close()
    alone.deliver(*texts)
    verdicts = "SELECT outcome, integrity, reason, details::text, signer FROM log ORDER BY sequence"
    assert site.sql(verdicts) == alone.sql(verdicts)


def test_the_repositorys_key_is_revoked_inside_a_batch(site, alpha, ahead):
    texts = alpha.routes(BATCH + 4)
    texts.append(alpha.transaction(alpha.key_cert(alpha.key.revoked(), alpha.root), by=alpha.key))
    receipts = site.deliver(*texts, *alpha.routes(2 * BATCH))
    assert site.counts() == (25, 0, 0)
    assert all("revoked" in receipt.reason for receipt in receipts[len(texts) :])


def test_a_good_signature_does_not_count_for_another_text(site, alpha, ahead):
    texts = alpha.routes(BATCH + 2)
    submitted = alpha.submitted(alpha.route())
    texts += [alpha.issue(submitted), alpha.issue(submitted.replace("AS64500", "AS64501"))]
    texts += alpha.routes(BATCH)
    forged = texts[-3].replace(b"AS64500", b"AS64501")
    receipts = site.deliver(*texts[:-3], forged, *texts[-3:], forged)
    assert [isinstance(receipt, Dropped) for receipt in receipts].count(True) == 2
    assert site.counts() == (34, 0, 1)
    assert "does not match the text" in failures(site)[24]


def test_bad_input_does_not_end_the_worker(site, alpha, ahead):
    texts = alpha.routes(BATCH)
    damaged = signature_object(key("a").sign(b"")[:-60] + b"\n-----END PGP SIGNATURE-----")
    texts.append(alpha.issue(alpha.submitted(alpha.route()) + f"\n{damaged}"))
    no_key = alpha.object("key-cert", "PGPKEY-00000000", certif="none")
    texts += [alpha.transaction(no_key), *alpha.routes(4), b"\0", b"nonsense", texts[0][:-100]]
    messages = [Transmission("plain", text) for text in texts] + [Transmission("gzip", b"no")]
    site.replicator.receive(messages)
    [process] = workers()
    site.replicator.receive(messages[BATCH:])
    assert (site.counts()[0], workers()) == (26, [process])


def test_a_trickle_starts_no_worker(site, alpha):
    for text in alpha.routes(5):
        site.deliver(text)
    site.deliver(*alpha.routes(50))
    assert not workers()


def test_an_idle_worker_ends_and_leaves_nothing(site, alpha, ahead, monkeypatch, verified_here):
    monkeypatch.setattr(worker, "IDLE_SECONDS", 1)
    site.deliver(*alpha.routes(BATCH))
    eventually(lambda: site.replicator.worker._process.has_ended)
    assert not workers()
    assert most_kept(site) == 0

    monkeypatch.setattr(worker, "IDLE_SECONDS", 60)
    site.deliver(*alpha.routes(BATCH))
    assert len(workers()) == 1


def test_a_killed_worker_is_replaced_only_after_a_while(site, alpha, ahead, monkeypatch, caplog):
    site.deliver(*alpha.routes(BATCH))
    workers()[0].kill()
    site.deliver(*alpha.routes(3 * BATCH))
    assert (site.counts(), workers()) == ((50, 0, 0), [])
    assert caplog.text.count("the worker for backlogs has failed") == 1

    site.replicator.worker._retry_at = 0
    site.deliver(*alpha.routes(BATCH))
    assert len(workers()) == 1


def test_a_stopped_worker_holds_nothing_up(site, alpha, small_batches):
    site.deliver(*alpha.routes(BATCH))
    [process] = eventually(workers)
    process.suspend()
    site.deliver(*alpha.routes(10 * BATCH))
    assert site.counts() == (120, 0, 0)
    assert site.replicator.worker._process.unanswered == worker.MOST_UNANSWERED
    site.restart()
    eventually(lambda: has_ended(process))


def test_a_worker_that_cannot_start(site, alpha, small_batches, monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    site.deliver(*alpha.routes(3 * BATCH))
    assert site.counts() == (40, 0, 0)
    assert caplog.text.count("cannot start") == 1


def test_a_worker_that_only_prints_nonsense(site, alpha, ahead, monkeypatch, caplog):
    monkeypatch.setattr(sys, "executable", shutil.which("echo"))
    site.deliver(*alpha.routes(3 * BATCH))
    assert site.counts() == (40, 0, 0)
    assert caplog.text.count("has failed") == 1


def test_what_is_kept_is_bounded(site, alpha, ahead, monkeypatch):
    monkeypatch.setattr(precomputed, "MOST_SIGNATURES", 15)
    monkeypatch.setattr(parsed, "MOST_TRANSACTIONS", 15)
    site.deliver(*alpha.routes(3 * BATCH))
    assert most_kept(site) == 15

    [first] = workers()
    monkeypatch.setattr(worker, "MOST_KEY_CERT_BYTES", 1)
    site.deliver(*alpha.routes(BATCH))
    assert (site.counts(), has_ended(first), len(workers())) == ((50, 0, 0), True, 1)


@pytest.mark.skipif(worker._cores() < 2, reason="there is no core for a worker")
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_the_worker_ends_with_the_node(site, alpha, how):
    backlog = [frame(text) for text in alpha.routes(1000)]
    site.start().connect().send(*backlog)
    [process] = eventually(lambda: workers(site.process.pid))
    site.stop(how)
    eventually(lambda: has_ended(process))
