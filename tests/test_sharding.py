import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def run(*commands):
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.devices", *arguments],
            cwd=Path(__file__).parents[1],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for arguments in commands
    ]
    try:
        for process in processes:
            output, _ = process.communicate(timeout=600)
            assert process.returncode == 0, output
            assert "ok construct" in output
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.jax_version
def test_four_devices():
    run(["Explicit"])


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run(["Auto", "0", port], ["Auto", "1", port])
