import pytest
from hypothesis import HealthCheck, settings

from cbma._native import simd

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(params=simd.available())
def instruction_set(request):
    """Runs a test once for each instruction set that this processor has."""
    simd.select(request.param)


@pytest.fixture(autouse=True)
def _restore_instruction_set():
    before = simd.in_use()
    yield
    simd.select(before)


@pytest.fixture
def never_widened(monkeypatch):
    """For the plain scores' own ranks, from fewer draws than could vouch for them."""
    monkeypatch.setattr("cbma._draws.training._RELIABLE_ESS", 0)
