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


def test_warnings_neither_repeat_nor_crowd_out_what_is_invalid(tree, validate, monkeypatch):
    monkeypatch.setattr("irrmirror.rpki.validation.health._MOST_GATHERED", 2)
    for number in range(5):
        tree.delegated.roa(f"lapse{number}", f"10.2.{number}.0/24 64505", utf8=True)
    tree.delegated.roa("zz-stolen", "10.1.0.0/16 64505")
    tree.publish(tree.delegated)
    problems = validate().of(tree.own)["problems"]
    assert [(each["weight"], each["count"]) for each in problems] == [("warning", 5), ("object", 1)]
