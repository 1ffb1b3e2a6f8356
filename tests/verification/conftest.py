import importlib

import pytest


@pytest.fixture
def without_rivals(monkeypatch):
    """For tests of the other checks: the search for rivals takes most of the time."""
    monkeypatch.setattr(importlib.import_module("jumpcontrol.verification.verify"), "find_rival", lambda *_: None)
