import shutil
import subprocess

import pytest

from tests.site import ROOT

DEPLOY = ROOT / "deploy"
MANUAL = ROOT / "docs" / "operations.md"


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def run(command, folder=None, environment=None):
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done
