"""Small tables on disk, and the command line that reads them."""

import subprocess
import sys


def swcpd(*arguments, stdin=None):
    command = [sys.executable, "-m", "swcpd_stream", *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, check=False)


def write_table(path, header, rows):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path
