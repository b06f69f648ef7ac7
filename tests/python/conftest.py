import pytest

pytest.register_assert_rewrite("checks")

from checks import NEVER  # noqa: E402


@pytest.fixture(params=[None, NEVER], ids=["engine1", "engine2"])
def stop(request):
    """A test that passes this to `simulate` runs once on each engine."""
    return request.param
