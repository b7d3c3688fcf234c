import pytest

from cbma.tabular import _covariances


@pytest.fixture(params=[False, True], ids=["full", "low rank"])
def low_rank(request, monkeypatch):
    """Runs a test in both forms, whatever its number of rows."""
    if request.param:
        monkeypatch.setattr(_covariances, "MOST_FULL_ROWS", 5)
    return request.param
