"""Mistakes on the command line."""

import subprocess
import sys

import pytest

from tests.support.commands import swcpd


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("detct a.csv", 2, "No such command 'detct'"),
        ("detect a.csv --windw 32", 2, "--window"),
        ("tail --group a", 2, "No such option"),
        ("--config a.toml run", 2, "See `swcpd --help`"),
        ("detect a.csv --window", 2, "'--window' requires an argument"),
        ("detect", 2, "Missing argument 'FILE...'. See `swcpd detect --help`"),
        ("demo --seconds nan", 2, "'--seconds': nan is not a number"),
        ("send --rate nan", 2, "'--rate': nan is not a number"),
        ("send --seconds nan", 2, "'--seconds': nan is not a number"),
        ("run --output-topic sensors", 2, "output_topic is 'sensors', which the worker reads"),
        ("demo --file missing.csv", 1, "missing.csv: No such file"),
        ("send missing.csv", 1, "missing.csv: No such file"),
        ("send .", 1, ".: Is a directory"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(line, status, message):
    done = swcpd(*line.split())
    assert (done.returncode, done.stdout) == (status, "")
    (said,) = done.stderr.splitlines()
    assert message in said


def test_the_bare_command_lists_the_others():
    assert "Back-test on files" in swcpd().stderr


def test_numpy_is_not_loaded_before_its_threads_are_limited():
    code = "import sys, swcpd_stream.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
