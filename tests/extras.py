"""Libraries of the extra `test` that a borrowed machine may lack."""

import importlib
import os

import pytest


def needs(name):
    """Imports a library, or skips the test. CI installs them all, and so skips none."""
    if os.environ.get("SKEWEXP_SKIP_NOTHING"):
        return importlib.import_module(name)
    return pytest.importorskip(name)


def Conv1D(outputs, inputs):
    return needs("transformers.pytorch_utils").Conv1D(outputs, inputs)
