"""Every release's interface and stored files still hold."""

import subprocess
import sys

from support import shared_path


def test_both_promises_hold():
    script = shared_path("released/check.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
