import importlib
import inspect
import shutil
import sys
from functools import reduce

import pytest

from smre_gpu import DeviceError
from smre_gpu.backend.cuda import backend as cuda
from smre_gpu.backend.cuda import self_check
from tests.cuda import stand_in
from tests.support import require

UFUNC_KEYWORDS = {"out", "dtype", "casting"}


def assert_real_cupy_has(calls):
    """Every name and keyword that the stand-in saw must exist in CuPy itself."""
    cupy = importlib.import_module("cupy")
    for name, keywords in calls:
        first, *rest = name.split(".")
        if first == "cupyx":
            function = getattr(importlib.import_module(f"cupyx.scipy.{rest[0]}"), rest[1])
        else:
            function = reduce(getattr, rest, getattr(cupy, first))
        if isinstance(function, cupy.ufunc):
            assert set(keywords) <= UFUNC_KEYWORDS, name
        elif keywords:
            try:
                described = str(inspect.signature(function))
            except ValueError:  # compiled code gives its signature in the docstring's first line
                described = function.__doc__.strip().splitlines()[0]
            assert all(keyword in described for keyword in keywords), (name, keywords, described)


@pytest.fixture
def machine():
    """A pretended GPU, on which CUDA sources run through the host executor."""
    pytest.importorskip("cupy", reason="CuPy has no build for this platform")
    require(shutil.which("g++"), "g++, to run CUDA sources on the host")
    pretended = stand_in.Machine()
    with pytest.MonkeyPatch.context() as patch:
        for name, module in stand_in.build(pretended).items():
            patch.setitem(sys.modules, name, module)
        cuda.forget_devices()
        yield pretended
    cuda.forget_devices()
    assert_real_cupy_has(pretended.calls)


@pytest.fixture
def trusted(machine, monkeypatch):
    """The same without the self-check, which other tests cover and which takes seconds here."""
    monkeypatch.setattr(self_check, "self_check", lambda *_: None)
    return machine


@pytest.fixture(params=["host", pytest.param("device", marks=pytest.mark.gpu)])
def gpu(request):
    """The CUDA back end on the pretended GPU, and on a real one where there is one."""
    if request.param == "host":
        request.getfixturevalue("trusted")
    try:
        backend = cuda.cuda_backend(0)
    except DeviceError as error:
        if request.param == "host":
            raise
        pytest.skip(f"no usable GPU: {error}")
    assert backend.note is None
    return backend
