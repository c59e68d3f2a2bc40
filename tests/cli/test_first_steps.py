"""What a new operator meets in the first hour."""

import signal


def test_a_second_serve_on_one_folder_is_refused_and_the_first_goes_on(new_registry):
    node = new_registry()
    node.load("as-set: AS-X\nmembers: AS1\nsource: TEST\n")
    second = node.start().spawn("serve")
    assert second.returncode == 1
    assert (
        f"already serving from {node.folder}/state, as process {node.process.pid}" in second.stderr
    )
    assert b"AS1" in node.whois("!iAS-X")
    node.stop(signal.SIGKILL)
    assert b"AS1" in node.start().whois("!iAS-X")


def test_backup_says_when_it_replaces_a_file(site, tmp_path):
    assert "replaced" not in site.ok("backup", tmp_path / "backup")
    assert "replaced the file" in site.ok("backup", tmp_path / "backup")
