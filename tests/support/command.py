"""Runs the installed command as a user would."""

import subprocess
import sys
from pathlib import Path

COMMAND = str(Path(sys.executable).with_name("bms-service"))


def bms_service(*words, **options):
    return subprocess.run([COMMAND, *map(str, words)], capture_output=True, text=True, check=False, **options)


def assert_refused(done, *phrases):
    """Bad input ends with status 2 and one line that holds each phrase."""
    assert done.returncode == 2, done.stderr
    assert len(done.stderr.strip().splitlines()) == 1, done.stderr
    for phrase in phrases:
        assert phrase in done.stderr
