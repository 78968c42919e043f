"""`smre doctor`."""

import platform
import warnings
from importlib.util import find_spec

from smre_gpu import __version__
from smre_gpu.cli.messages import say
from smre_gpu.core.errors import DeviceError


def doctor() -> None:
    """Show which device works, and what to do where one does not.

    \b
    Example:
      smre doctor
    """
    from smre_gpu.backend.devices import select_backend
    from smre_gpu.backend.threads import thread_count

    free = select_backend("cpu").free_memory() / 1e9
    system = f"Python {platform.python_version()}, {platform.system()}"
    _row("smre-gpu", f"{__version__} on {system}")
    _row("CPU", f"{thread_count()} thread(s), {free:.1f} GB free")
    mend = 'for --workers, run pip install "dask[distributed]"'
    _row("Dask", "installed" if find_spec("distributed") else mend)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A failed self-check is listed below.
        _list_gpus()
        _row("auto", f"will use {select_backend('auto').name}")


def _row(name: str, text: str) -> None:
    say(f"{name:<10}{text}")


def _list_gpus() -> None:
    from smre_gpu.backend.cuda.backend import cuda_backend
    from smre_gpu.backend.cuda.probe import device_count, driver_version, import_cupy

    try:
        cupy = import_cupy()
        _row("CuPy", cupy.__version__)
        version = driver_version(cupy)
        _row("driver", f"supports CUDA {version // 1000}.{version % 1000 // 10}")
        count = device_count(cupy)
    except DeviceError as error:
        _row("GPU", f"none: {error}")
        return
    for number in range(count):
        try:
            backend = cuda_backend(number)
            backend.check_everything()
        except DeviceError as error:
            _row(f"cuda:{number}", str(error))
        else:
            state = backend.note or "self-check passed"
            free = backend.free_memory() / 1e9
            _row(backend.name, f"{backend.model()}, {free:.1f} GB free: {state}")
