import signal

import pytest

pytest.register_assert_rewrite("checks")

from checks import NEVER  # noqa: E402


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c():
    """A shell ignores Ctrl-C for what it starts in the background, and so would Python."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=[None, NEVER], ids=["engine1", "engine2"])
def stop(request):
    """A test that passes this to `simulate` runs once on each engine."""
    return request.param
