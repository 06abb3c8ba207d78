"""Small tables on disk, and the command line that reads them."""

import json
import subprocess
import sys

SWCPD = [sys.executable, "-m", "swcpd_stream"]


def swcpd(*arguments, stdin=None):
    command = [*SWCPD, *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, check=False)


def detect(*arguments, stdin: bytes | None = None):
    """The exit status, the printed objects and standard error."""
    done = subprocess.run(
        [*SWCPD, "detect", *map(str, arguments)], input=stdin, capture_output=True
    )
    return done.returncode, list(map(json.loads, done.stdout.splitlines())), done.stderr.decode()


def write_table(path, header, rows):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path
