"""Running Python in a new process."""

import os
import subprocess
import sys


def python(tmp_path, *arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=tmp_path, env=os.environ | environment, capture_output=True, text=True
    )
