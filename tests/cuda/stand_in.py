"""A strict stand-in for CuPy: NumPy inside; it refuses what CuPy does and counts its work."""

import contextlib
import operator
import threading
import time
import weakref
from collections import Counter
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft
import scipy.ndimage

from tests.cuda import executor
from tests.cuda.pool import Pool

_HOST_VALUES = ("asarray", "array")
_SYNCHRONISING = ("flatnonzero", "nonzero", "unique", "argwhere")
_METHODS = (
    "astype copy fill reshape conj sum mean max min any all argmax argmin transpose ravel view"
)
_FREE = {"asarray", "array", "empty", "empty_like", "ndarray.reshape", "ndarray.transpose"}
_FREE |= {"ndarray.view", "broadcast_to", "moveaxis"}
"""These launch nothing."""
_FREE_IF_CONTIGUOUS = {"ascontiguousarray", "ndarray.ravel"}
_PRECOMPILED = ("fft.", "cupyx.fft.", "matmul", "zeros", "memcpy")
"""cuFFT, cuBLAS and the driver."""
_REDUCTIONS = {"sum", "mean", "ndarray.sum", "ndarray.mean"}


class CUDADriverError(RuntimeError):
    pass


class Machine:
    """The pretended hardware, and a log of what was done on it."""

    def __init__(self):
        self.driver, self.devices = 13000, 1
        self.thread = threading.local()
        self.free = 8 * 10**9
        """What the driver has, to which the pool's idle blocks do not count."""
        self.pool = Pool(self)
        self.seconds = 0.0
        """The processor's time that went to the pretended device's work."""
        self.largest_array = np.inf
        self.reverse = False
        self.edit_source = lambda code: code
        self.transfers = 0
        self.copied = 0
        """Bytes between the host and the device, either way."""
        self.launches = Counter()
        """Of our own kernels."""
        self.operations = Counter()
        """Launches by CuPy itself: array code, products and transforms."""
        self.compilations = set()
        """Our modules, and each of CuPy's kernels for each set of types and layout."""
        self.calls = set()
        """Pairs of a dotted name and the keywords that it was called with."""

    @property
    def current(self):
        """Each thread has its own current device."""
        return getattr(self.thread, "device", 0)

    def allocate(self, size):
        if size > self.largest_array:
            raise MemoryError(f"Out of memory allocating {size} bytes")
        return self.pool.malloc(size)

    @property
    def plans(self):
        """Each thread's FFT plans, with the work areas that they hold in the pool."""
        return vars(self.thread).setdefault("plans", {})

    def plan(self, name, array, result):
        if (key := (name, array.shape, array.dtype)) not in self.plans:
            self.plans[key] = self.allocate(max(array.nbytes, result.nbytes))

    def forget_plans(self):
        while self.plans:
            self.pool.free(self.plans.popitem()[1])

    def working(self, function):
        """The function, with its time counted as the device's."""

        def timed(*arguments, **keywords):
            outermost, started = not getattr(self.thread, "working", False), time.thread_time()
            self.thread.working = True
            try:
                return function(*arguments, **keywords)
            finally:
                if outermost:
                    self.thread.working = False
                    self.seconds += time.thread_time() - started

        return timed

    def note(self, name, *values):
        arrays = [a for a in flattened(values) if isinstance(a, np.ndarray)]
        plain = all(a.flags.c_contiguous and a.shape == arrays[0].shape for a in arrays)
        if name in _FREE or (name in _FREE_IF_CONTIGUOUS and plain):
            return
        if name in ("assign", "ndarray.copy") and plain and len({a.dtype for a in arrays}) == 1:
            name = "memcpy" if len(arrays) > 1 else name
        self.operations[name] += 1
        if not name.startswith(_PRECOMPILED):
            layout = plain or max(a.ndim for a in arrays)
            self.compilations.add((name, layout, *dict.fromkeys(a.dtype.name for a in arrays)))


def flattened(values):
    for value in values:
        yield from flattened(value) if isinstance(value, tuple | list) else [value]


def build(machine):
    """CuPy's modules for a machine, by their names."""

    owners = set()

    def release(owner, chunk):
        owners.discard(owner)
        machine.pool.free(chunk)

    class Array:
        __array_ufunc__ = None

        def __init__(self, data):
            owner = data if data.base is None else data.base
            if isinstance(owner, np.ndarray) and owner.size and id(owner) not in owners:
                chunk = machine.allocate(owner.nbytes)
                owners.add(id(owner))
                weakref.finalize(owner, release, id(owner), chunk)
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

        @machine.working
        def get(self):
            machine.transfers += 1
            machine.copied += self._data.nbytes
            return self._data.copy()

        def __len__(self):
            return len(self._data)

        def __iter__(self):
            return (self[k] for k in range(len(self)))

        @machine.working
        def __getitem__(self, index):
            chosen = [part for part in flattened([index]) if isinstance(part, Array)]
            machine.transfers += any(part.dtype == bool for part in chosen)
            if chosen:
                machine.note("take", self._data, unwrap(chosen))
            return wrap(self._data[unwrap(index)])

        @machine.working
        def __setitem__(self, index, value):
            machine.note("assign", self._data[unwrap(index)], unwrap(value))
            self._data[unwrap(index)] = unwrap(value)

    def wrap(value):
        if isinstance(value, tuple | list):
            return (list if isinstance(value, list) else tuple)(map(wrap, value))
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
        @machine.working
        def call(*arguments, **keywords):
            machine.calls.add((name, tuple(sorted(keywords))))
            machine.transfers += name in _SYNCHRONISING
            if name in _HOST_VALUES and not isinstance(arguments[0], Array):
                values = np.array(*arguments, **keywords)
                machine.copied += values.nbytes
                return wrap(values)
            keywords = {key: unwrap(value) for key, value in keywords.items()}
            arguments, own = unwrap(arguments), getattr(function, "__self__", None)
            given = [a for a in (own, *arguments) if isinstance(a, np.ndarray)]
            if name in _REDUCTIONS and keywords.get("dtype", given[0].dtype) != given[0].dtype:
                raise TypeError("CuPy would compile for many seconds to sum in another type")
            result = function(*arguments, **keywords)
            idle = name == "ascontiguousarray" and result is given[0]
            if not idle and not (name == "ndarray.astype" and result is own):
                machine.note(name, own, arguments, result if name != "ndarray.ravel" else ())
            if "fft." in name:
                machine.plan(name, given[0], result)
            if keywords.get("overwrite_x"):
                given[0].fill(np.nan)
            return wrap(result)

        return call

    def operation(name, function):
        @machine.working
        def call(*operands):
            operands = unwrap(operands)
            machine.note(name, operands)
            return wrap(function(*operands))

        return call

    def in_place(name):
        call = operation(name, getattr(operator, f"__i{name}__"))
        return lambda a, b: (call(a, b), a)[1]

    for name in ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]:
        function = getattr(operator, f"__{name}__")
        setattr(Array, f"__{name}__", operation(name, function))
        setattr(Array, f"__r{name}__", operation(name, lambda a, b, f=function: f(b, a)))
        setattr(Array, f"__i{name}__", in_place(name))
    for name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "abs"]:
        setattr(Array, f"__{name}__", operation(name, getattr(operator, name)))
    for kind in (float, int, bool):
        setattr(Array, f"__{kind.__name__}__", lambda a, kind=kind: kind(a.get()))

    def raw_module(*, code, options, name_expressions):
        machine.calls.add(("RawModule", ("code", "name_expressions", "options")))
        machine.compilations.add(tuple(name_expressions))

        def get_function(name):
            @machine.working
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
            self.earlier, machine.thread.device = machine.current, self.number

        def __exit__(self, *_):
            machine.thread.device = self.earlier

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
    plans = SimpleNamespace(get_plan_cache=lambda: SimpleNamespace(clear=machine.forget_plans))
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
        get_default_memory_pool=lambda: machine.pool,
    )
    return {"cupy": cupy} | {
        f"cupyx.scipy.{name}": forwarding(name, getattr(scipy, name), f"cupyx.{name}.")
        for name in ("fft", "ndimage")
    }
