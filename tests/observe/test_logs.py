"""The log, as a pipe and a terminal receive it."""

import json
import os
import pty
import subprocess
import sys

SCRIPT = """
import logging, warnings, structlog
from swcpd_stream.observe.logs import configure_logs

configure_logs("info")
log = structlog.get_logger()
log.debug("hidden")
log.info("change_found", device="pump\\x1b[2J\\nforged", features=["\\x07bell"], place="Süd")
logging.getLogger("librdkafka").warning("%s [%s]", "FAIL", "broker\\x1b[2J")
warnings.warn("careful")

def log_in(password):
    raise ValueError("refused\\x1b[2J")

try:
    log_in("".join(reversed("2retnuh")))
except ValueError:
    log.exception("failed")
"""


def test_a_pipe_gets_one_json_object_a_line():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)

    change, kafka, warning, failure = map(json.loads, done.stderr.splitlines())
    assert (change["level"], change["device"]) == ("info", "pump\x1b[2J\nforged")
    assert (kafka["level"], kafka["logger"]) == ("warning", "librdkafka")
    assert "careful" in warning["event"]
    assert "in log_in" in failure["exception"]
    assert "hunter2" not in done.stderr
    assert done.stdout == ""


def test_a_terminal_gets_readable_lines_that_names_cannot_control():
    screen, terminal = pty.openpty()
    subprocess.run([sys.executable, "-c", SCRIPT], stderr=terminal, check=True)
    os.write(terminal, b"END")
    shown = b""
    while not shown.endswith(b"END"):
        shown += os.read(screen, 65_536)
    os.close(screen)
    os.close(terminal)

    text = shown.decode()
    assert "Süd" in text
    assert "\r\nValueError: refused" in text
    for unwanted in ("\x1b[2J", "\x07", "\nforged", "hunter2", '{"'):
        assert unwanted not in text
