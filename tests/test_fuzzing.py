"""A quick, seeded slice of the parsers' fuzzer, in a process of its own with capped memory."""

import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_damaged_files_give_a_result_or_a_motlang_error():
    command = [sys.executable, Path(__file__).with_name("fuzzing.py"), "--cases", "80"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    for target, count in json.loads(done.stdout).items():
        assert count.get("read") and count.get("refused"), f"{target} has only one outcome"
