"""The setting in which the docstrings' examples run. The fixtures of the other tests are in tests/conftest.py."""

import pytest


@pytest.fixture(autouse=True)
def examples_leave_nothing_behind(request):
    """An example may write files or turn the cache on, so it gets an empty folder, and JAX's settings are put back."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    from jaxplat.compute.cache import settings_restored  # Not at the top: tests/conftest.py sets XLA's flags first.

    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    with settings_restored():
        yield
