"""The cache is written in proportion to the change, and reads back the same."""

import random
import shutil

import pytest

from irrmirror.rpki.fetching import copies
from irrmirror.rpki.validation import point_cache
from tests.support import trees
from tests.support.releases import upgrade
from tests.support.site import toml
from tests.support.trees import ADDED, ALL


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_one_changed_roa_does_not_rewrite_its_point(tree, validate, tmp_path):
    tree.delegated.files |= {f"{number}.xyz": bytes(2000) for number in range(1500)}
    tree.publish(tree.delegated)
    validate(workers=1)
    before = contents(tmp_path / "rpki")
    trees.healthy(tree)
    assert validate(workers=1).vrps == ALL | {ADDED}
    written = 0
    for path, data in contents(tmp_path / "rpki").items():
        old = before.get(path, b"")
        written += len(data) - len(old) if data.startswith(old) else len(data)
    manifest = tree.own.files[tree.delegated.folder + tree.delegated.manifest_name]
    assert written < 2 * len(manifest) + 30_000


@pytest.mark.parametrize("transport", ["rrdp", "rsync"])
def test_amended_and_torn_files_give_what_is_published(
    tree, validate, tmp_path, monkeypatch, transport
):
    for module in (copies, point_cache):
        monkeypatch.setattr(module, "_REWRITTEN_BELOW_BYTES", 0)
    tree.delegated.files |= {f"{number}.xyz": bytes(2000) for number in range(30)}
    chance, present = random.Random(1), set()
    for _ in range(14):
        present ^= {number := chance.randrange(4)}
        if number in present:
            tree.delegated.roa(str(number), f"10.2.{number}.0/24 64505")
        else:
            del tree.delegated.files[f"{number}.roa"]
        tree.publish(tree.delegated)
        expected = ALL | {f"10.2.{number}.0/24-24 64505" for number in present}
        assert validate(transports=transport, workers=1).vrps == expected
        if chance.random() < 0.3:
            kept = [*tmp_path.glob("rpki/cache/points/*"), *tmp_path.glob("**/index.json")]
            for path in kept:
                path.write_bytes(path.read_bytes()[:-5])
    validate(transports=transport, workers=1)
    shutil.rmtree(tmp_path / "rpki/cache" / transport)
    assert validate(offline=True, strict=True).vrps == expected  # verified from the last good copy


def test_the_first_releases_cache_serves_offline(tree, new_site, first_release, new_database):
    settings = tree.settings(tls_ca=str(tree.certificate), fallback_after=None)
    site = first_release.install(new_site(tables=toml("[rpki]", settings)), new_database())
    written = site.ok("rpki", "validate", "--format", "csv")
    assert upgrade(site).ok("rpki", "validate", "--format", "csv", "--offline") == written
    shutil.rmtree(site.folder / "state/rpki/cache/rrdp")
    assert site.ok("rpki", "validate", "--format", "csv", "--offline") == written
