"""`smre doctor`."""

import platform
import warnings
from collections.abc import Iterator
from importlib.util import find_spec

from smre_gpu import __version__
from smre_gpu.cli.messages import say
from smre_gpu.core.errors import DeviceError


def doctor() -> None:
    """Show which device works, and the mend where one does not.

    \b
    Example:
      smre doctor
    """
    from smre_gpu.backend.devices import select_backend
    from smre_gpu.backend.threads import thread_count

    free = select_backend("cpu").free_memory() / 1e9
    dask = (
        "installed"
        if find_spec("distributed")
        else 'for --workers, run pip install "dask[distributed]"'
    )
    lines = [
        ("smre-gpu", f"{__version__} on Python {platform.python_version()}, {platform.system()}"),
        ("CPU", f"{thread_count()} thread(s), {free:.1f} GB free"),
        ("Dask", dask),
    ]
    for name, text in lines:
        say(f"{name:<10}{text}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A failed self-check is listed below.
        for name, text in _gpus():
            say(f"{name:<10}{text}")
        say(f"{'auto':<10}will use {select_backend('auto').name}")


def _gpus() -> Iterator[tuple[str, str]]:
    from smre_gpu.backend.cuda.backend import cuda_backend
    from smre_gpu.backend.cuda.probe import device_count, driver_version, import_cupy

    try:
        cupy = import_cupy()
        yield "CuPy", cupy.__version__
        version = driver_version(cupy)
        yield "driver", f"supports CUDA {version // 1000}.{version % 1000 // 10}"
        count = device_count(cupy)
    except DeviceError as error:
        yield "GPU", f"none: {error}"
        return
    for number in range(count):
        try:
            backend = cuda_backend(number)
            backend.check_everything()
        except DeviceError as error:
            yield f"cuda:{number}", str(error)
        else:
            state = backend.note or "self-check passed"
            yield (
                backend.name,
                f"{backend.model()}, {backend.free_memory() / 1e9:.1f} GB free: {state}",
            )
