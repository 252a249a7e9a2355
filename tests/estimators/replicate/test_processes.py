"""Real processes: several devices, two hosts on loopback, and a run that is killed."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.estimators.replicate import worker


@pytest.fixture(scope="module")
def expected():
    return worker.run()


@pytest.fixture
def start():
    processes = []

    def start_worker(*arguments):
        process = subprocess.Popen(
            [sys.executable, "-m", worker.__name__, *map(str, arguments)],
            cwd=Path(__file__).parents[3],
            env=os.environ | {"JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"},
            stdout=subprocess.PIPE,
            text=True,
        )
        processes.append(process)
        return process

    yield start_worker
    for process in processes:
        process.kill()
        process.wait()


def report(process):
    output, _ = process.communicate(timeout=180)
    assert process.returncode == 0
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


@pytest.mark.slow
def test_a_run_killed_on_one_device_resumes_on_four(start, expected, tmp_path):
    assert start("--checkpoint", tmp_path, "--die").wait(timeout=180) == -signal.SIGKILL
    resumed = report(start("--checkpoint", tmp_path, "--devices", 4))
    assert resumed["devices"] == 4
    assert 0 < resumed["steps"][0] < worker.COUNT - 8
    assert resumed["steps"][1] == 8  # two replicates on each device
    np.testing.assert_array_equal(resumed["results"], expected)


@pytest.mark.slow
def test_two_hosts_share_the_work_and_both_get_every_result(start, expected, tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
    hosts = [
        start("--coordinator", address, "--process", host, "--checkpoint", tmp_path / str(host))
        for host in range(2)
    ]
    for result in map(report, hosts):
        assert result["devices"] == 2 and result["steps"][1] == 4
        np.testing.assert_array_equal(result["results"], expected)
    assert [folder.name for folder in tmp_path.iterdir()] == ["0"]
