"""Sharded and two-process fits equal the in-memory ones. The checks are in devices.py."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest


def run(*argument_lists):
    command = [sys.executable, str(Path(__file__).with_name("devices.py"))]
    processes = [
        subprocess.Popen([*command, *arguments], stderr=subprocess.PIPE, text=True)
        for arguments in argument_lists
    ]
    try:
        errors = [process.communicate(timeout=350)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), "\n".join(errors)


@pytest.mark.slow
def test_four_devices():
    run([])


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    run([port, "0"], [port, "1"])
