"""Run the real programs that check the deployment files."""

import contextlib
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from tests.support.tools import missing

ROOT = Path(__file__).parents[2]


def program(name: str) -> str:
    return shutil.which(name) or missing(f"{name} on PATH (.ci/install-tools installs it)")


def run(name: str, *arguments: object, stdin: str | None = None) -> str:
    """What a program prints on stdout. It must succeed."""
    command = [program(name), *map(str, arguments)]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextlib.contextmanager
def running(log: Path, name: str, *arguments: object) -> Iterator[subprocess.Popen]:
    """A server that lives as long as the block."""
    command = [program(name), *map(str, arguments)]
    with log.open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(30)
        finally:
            process.kill()
