import pytest

from cbma._tabular import intervals, training


@pytest.fixture(params=["full", "low rank", "low rank, as a batch"])
def low_rank(request, monkeypatch):
    """Runs a test in each form, whatever its numbers of training rows and new rows."""
    if request.param != "full":
        monkeypatch.setattr(training, "MOST_FULL_ROWS", 5)
    if request.param == "low rank, as a batch":
        monkeypatch.setattr(intervals, "_SHARING_ROWS", 1)
    return request.param != "full"
