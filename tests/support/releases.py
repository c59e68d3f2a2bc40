"""Earlier releases, taken from git history and run with today's libraries."""

import shlex
import subprocess
import sys

import pytest

from tests.support import ROOT, needs
from tests.support.site import Result

FIRST_RELEASE = "0f86eaa"


class Release:
    def __init__(self, commit, folder):
        archive = subprocess.run([needs("git"), "archive", commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"this checkout lacks the commit {commit}")
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        self.folder, self.command = folder, folder / "run"
        python = f"PYTHONPATH={shlex.quote(str(folder))} exec {shlex.quote(sys.executable)}"
        self.command.write_text(f'#!/bin/sh\n{python} -P -m irrmirror "$@"\n')
        self.command.chmod(0o755)

    def install(self, site, database_url):
        """Have a site run this release, on an empty database, until `upgrade`."""

        def run(*arguments):
            command = [self.command, "--config", site.config, *map(str, arguments)]
            done = subprocess.run(command, capture_output=True, timeout=120)
            return Result(done.returncode, done.stdout, done.stderr.decode())

        def launch(arguments, stderr):
            return subprocess.Popen([self.command, *arguments[1:]], stderr=stderr)

        site.run, site.launch, site.node["database_url"] = run, launch, database_url
        site.configure()
        return site


def upgrade(site):
    del site.run, site.launch
    return site
