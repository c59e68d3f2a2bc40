from irrmirror.rpki.validation.health import Health, RepositoryHealth


def test_the_file_is_parsed_again_only_when_it_has_changed(tmp_path):
    health = Health()
    for uri in "rsync://a.example/repo/", "rsync://b.example/repo/":
        health.take([], [RepositoryHealth(uri)])
        health.write(tmp_path)
        first, second = Health.read(tmp_path), Health.read(tmp_path)
        assert first == health
        assert first.repositories is second.repositories

    first.error = "never written"
    assert Health.read(tmp_path).error is None
    (tmp_path / "health.json").unlink()
    assert Health.read(tmp_path) == Health()
