"""A strict stand-in for CuPy: NumPy inside; it refuses what CuPy does and counts transfers."""

import contextlib
import operator
from collections import Counter
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft

from tests.cuda import executor

_HOST_VALUES = ("asarray", "array")
_SYNCHRONISING = ("flatnonzero", "nonzero", "unique", "argwhere")
_METHODS = "astype copy fill reshape conj sum mean max min any all argmax argmin transpose ravel"


class Machine:
    """The pretended hardware, and a log of what was done on it."""

    def __init__(self):
        self.driver, self.devices, self.current = 13000, 1, 0
        self.free = 8 * 10**9
        self.largest_array = np.inf
        self.reverse = False
        self.edit_source = lambda code: code
        self.transfers = 0
        self.launches = Counter()
        self.calls = set()
        """Pairs of a dotted name and the keywords that it was called with."""


def build(machine):
    """The modules `cupy` and `cupyx.scipy.fft` for a machine."""

    class Array:
        __array_ufunc__ = None

        def __init__(self, data):
            if data.nbytes > machine.largest_array and data.base is None:
                raise MemoryError(f"Out of memory allocating {data.nbytes} bytes")
            self._data = data
            self.device = SimpleNamespace(id=machine.current)

        def __array__(self, *_, **__):
            raise TypeError("Implicit conversion to a NumPy array is not allowed")

        def __getattr__(self, name):
            if name in ("shape", "dtype", "size", "ndim", "flags", "nbytes"):
                return getattr(self._data, name)
            if name in ("real", "imag", "T"):
                return wrap(getattr(self._data, name))
            if name in _METHODS.split():
                return on_device(f"ndarray.{name}", getattr(self._data, name))
            raise AttributeError(name)

        def get(self):
            machine.transfers += 1
            return self._data.copy()

        def __len__(self):
            return len(self._data)

        def __iter__(self):
            return (self[k] for k in range(len(self)))

        def __getitem__(self, index):
            machine.transfers += isinstance(index, Array) and index.dtype == bool
            return wrap(self._data[unwrap(index)])

        def __setitem__(self, index, value):
            self._data[unwrap(index)] = unwrap(value)

    def wrap(value):
        if isinstance(value, tuple):
            return tuple(map(wrap, value))
        return Array(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value

    def unwrap(value):
        if isinstance(value, np.ndarray):
            raise TypeError("Unsupported type numpy.ndarray")
        if isinstance(value, tuple | list):
            return type(value)(map(unwrap, value))
        if isinstance(value, Array) and value.device.id != machine.current:
            raise ValueError("The array is on another device than the current one")
        return value._data if isinstance(value, Array) else value

    def on_device(name, function):
        def call(*arguments, **keywords):
            machine.calls.add((name, tuple(sorted(keywords))))
            machine.transfers += name in _SYNCHRONISING
            if name in _HOST_VALUES and not isinstance(arguments[0], Array):
                return wrap(np.array(*arguments, **keywords))
            keywords = {key: unwrap(value) for key, value in keywords.items()}
            return wrap(function(*unwrap(arguments), **keywords))

        return call

    def binary(function):
        return lambda a, b: wrap(function(unwrap(a), unwrap(b)))

    def in_place(function):
        return lambda a, b: (function(unwrap(a), unwrap(b)), a)[1]

    for name in ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]:
        function = getattr(operator, f"__{name}__")
        setattr(Array, f"__{name}__", binary(function))
        setattr(Array, f"__r{name}__", binary(lambda a, b, function=function: function(b, a)))
        setattr(Array, f"__i{name}__", in_place(getattr(operator, f"__i{name}__")))
    for name in ["lt", "le", "gt", "ge", "eq", "ne"]:
        setattr(Array, f"__{name}__", binary(getattr(operator, name)))
    for name in ("neg", "invert", "abs"):
        setattr(Array, f"__{name}__", lambda a, name=name: wrap(getattr(operator, name)(a._data)))
    for kind in (float, int, bool):
        setattr(Array, f"__{kind.__name__}__", lambda a, kind=kind: kind(a.get()))

    def raw_module(*, code, options, name_expressions):
        machine.calls.add(("RawModule", ("code", "name_expressions", "options")))

        def get_function(name):
            def launch(grid, block, arguments):
                machine.launches[name.partition("<")[0]] += 1
                source = machine.edit_source(code), tuple(name_expressions), name
                executor.run(*source, grid, block[0], machine.reverse, unwrap(arguments))

            return launch

        return SimpleNamespace(get_function=get_function)

    class Device(contextlib.AbstractContextManager):
        def __init__(self, number):
            self.number = number

        def __enter__(self):
            self.earlier, machine.current = machine.current, self.number

        def __exit__(self, *_):
            machine.current = self.earlier

        def synchronize(self):
            machine.transfers += 1

    def device_count():
        if machine.driver < 13000:
            raise RuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient")
        return machine.devices

    def forwarding(name, source, prefix="", **fixed):
        module = ModuleType(name)

        def look_up(attribute):
            if attribute.startswith("_"):
                raise AttributeError(attribute)
            return on_device(prefix + attribute, getattr(source, attribute))

        module.__dict__.update(fixed, __getattr__=look_up)
        return module

    add = on_device("add", np.add)
    add.at = on_device("add.at", np.add.at)
    runtime = SimpleNamespace(
        driverGetVersion=lambda: machine.driver,
        getDeviceCount=device_count,
        memGetInfo=lambda: (machine.free, 2 * machine.free),
        getDeviceProperties=lambda _: {"name": b"Stand-in", "major": 8, "minor": 6},
    )
    plans = SimpleNamespace(get_plan_cache=lambda: SimpleNamespace(clear=lambda: None))
    cupy = forwarding(
        "cupy",
        np,
        __version__="stand-in",
        ndarray=Array,
        add=add,
        RawModule=raw_module,
        cuda=SimpleNamespace(runtime=runtime, Device=Device),
        fft=forwarding("cupy.fft", scipy.fft, "fft.", config=plans),
        linalg=forwarding("cupy.linalg", np.linalg, "linalg."),
        get_default_memory_pool=lambda: SimpleNamespace(
            free_all_blocks=lambda: None, free_bytes=lambda: 0
        ),
    )
    return cupy, forwarding("cupyx.scipy.fft", scipy.fft, "cupyx.")
