import pytest

from smre_gpu.backend import threads


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setenv("SMRE_THREADS", "3")
    monkeypatch.setattr(threads, "_ELEMENTS_PER_THREAD", 1)
