"""Runs the real CuPy on a machine with no GPU. See README.md."""

import ctypes
import hashlib
import os
import subprocess
import sys
import time
import traceback
from collections import Counter
from contextlib import contextmanager
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("HOSTGPU_CACHE", "~/.cache/hostgpu")).expanduser()
DRIVER_COUNTS = [
    "launches",
    "cub_calls",
    "waits",
    "to_host",
    "to_host_bytes",
    "to_device",
    "to_device_bytes",
    "copies",
    "mallocs",
    "device_ns",
    "held",
    "peak",
]
HARMLESS = [
    "GetLastError",
    "StreamDestroy",
    "StreamQuery",
    "StreamWaitEvent",
    "EventQuery",
    "HostRegister",
]
KEPT = "cudaGetErrorName", "cudaGetErrorString"
RECORDING, REPLAYING = 1, 2

counts = Counter()
"""What is counted in Python; `totals` adds the driver's counts."""
compilations, functions, fetches = [], [], Counter()
driver, _modules, _alive, _mode = None, [], [], 0


class Function(ctypes.Structure):
    _fields_ = (
        ("run", ctypes.c_void_p),
        ("launches", ctypes.c_uint64),
        ("nanoseconds", ctypes.c_uint64),
        ("name", ctypes.c_char_p),
    )


def totals():
    values = (ctypes.c_uint64 * len(DRIVER_COUNTS)).in_dll(driver, "hg_counts")
    return Counter(dict(zip(DRIVER_COUNTS, values, strict=True))) + counts


@contextmanager
def charged(account):
    start = time.thread_time_ns()
    try:
        yield
    finally:
        counts[account] += time.thread_time_ns() - start


@contextmanager
def tape(mode):
    """After a run that was `RECORDING`, the same one may be `REPLAYING` with no device's work."""
    global _mode
    driver.hg_set_tape(_mode := mode)
    try:
        yield
    finally:
        driver.hg_set_tape(_mode := 0)


def _cached(suffix, key, make):
    path = CACHE / (hashlib.sha256(key.encode()).hexdigest()[:24] + suffix)
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        make(draft := path.with_suffix(f".{os.getpid()}"))
        draft.replace(path)
    return path


def _library(source, *options, language="c"):
    flags = "-shared -fPIC -O2 -w -march=native -fwrapv -fno-strict-aliasing -fno-math-errno"
    command = ["gcc" if language == "c" else "g++", *flags.split(), "-ffp-contract=off"]
    command += ["-x", language, "-", f"-I{HERE}", *options, "-lm", "-o"]
    path = _cached(
        ".so",
        source + (HERE / "device.h").read_text(),
        lambda out: subprocess.run([*command, out], input=source.encode(), check=True),
    )
    return ctypes.CDLL(path, ctypes.RTLD_GLOBAL if options else ctypes.RTLD_LOCAL)


def _symbols(path, *options):
    listing = _cached(
        ".txt",
        f"{path} {path.stat().st_mtime} {options}",
        lambda out: out.write_text(
            "\n".join(
                line
                for line in subprocess.check_output(["nm", *options, path], text=True).splitlines()
                if " cu" in line or " PyInit" in line
            )
        ),
    )
    return [(line[:16], line[17], line[19:]) for line in listing.read_text().splitlines()]


def _address(function):
    return ctypes.cast(function, ctypes.c_void_p).value


def _detour(path, choose):
    """CuPy has the runtime linked in, so its entry points are redirected in memory."""
    symbols = [(int(at, 16), name) for at, kind, name in _symbols(path, "-C") if kind in "tT"]
    offset, name = next(symbol for symbol in symbols if symbol[1].startswith("PyInit"))
    base = _address(ctypes.CDLL(path)[name]) - offset
    for offset, name in symbols:
        if (target := choose(name)) and not driver.hg_detour(
            ctypes.c_void_p(base + offset), target
        ):
            raise OSError(f"cannot redirect {name}")


def _for_runtime(name):
    if name.startswith("cuda") and name.isidentifier() and name not in KEPT:
        other = driver.hg_nothing if name[4:] in HARMLESS else driver.hg_unsupported
        return getattr(driver, f"hg_{name}", other)


def _for_cub(name):
    if name.startswith("cub_device") and "[clone" not in name:
        name = "cub_workspace" if "workspace" in name else name.partition("(")[0]
        return getattr(driver, f"hg_{name}", ctypes.CDLL(None).abort)


def _callback(function, result, types, account, failed):
    def guarded(*arguments):
        counts[account + "_calls"] += 1
        if _mode == REPLAYING and account in ("fft", "gemm", "fetch"):
            return 0
        try:
            with charged("library_ns"):
                return function(*arguments) or 0
        except Exception:
            traceback.print_exc()
            return failed

    _alive.append(ctypes.CFUNCTYPE(result, *types)(guarded))
    return _address(_alive[-1])


def _stand_in(soname, user, prefix):
    """A library with every symbol that `user` needs. Those that are not written say so and fail."""
    names = [n.partition("@")[0] for _, kind, n in _symbols(user, "-D") if kind == "U"]
    names = sorted({name for name in names if name.startswith(prefix)})
    source = "#include <stdio.h>\n" + "".join(
        f'static int no_{n}() {{ fputs("hostgpu: {n} is not written\\n", stderr); return 15; }}\n'
        f"void *to_{n} = no_{n};\n__attribute__((naked)) void {n}() {{"
        f' asm("mov to_{n}@GOTPCREL(%rip), %r11; jmp *(%r11)"); }}\n'
        for n in names
    )
    script = _cached(".map", soname, lambda out: out.write_text(f"{soname} {{ global: *; }};"))
    return _library(source, f"-Wl,-soname,{soname},--version-script,{script}"), names


def _load(ptx):
    from hostgpu.ptx import Module

    def translate(out):
        out.write_text(Module(ptx.decode()).source)

    source = _cached(".c", ptx.decode() + (HERE / "ptx.py").read_text(), translate)
    _modules.append(_library(source.read_text()))
    return len(_modules)


def _find(module, name):
    functions.append(Function(_address(_modules[module - 1]["run_" + name.decode()]), 0, 0, name))
    return ctypes.addressof(functions[-1])


def _caller():
    for frame, line in traceback.walk_stack(sys._getframe()):
        _, package, file = frame.f_code.co_filename.rpartition("smre_gpu/")
        if package and file != "arrays.py":
            return f"{file}:{line}"
    return ""


def _fetching():
    fetches[_caller()] += 1


def _keep_ptx(compiler):
    """NVRTC still makes machine code for the device, but CuPy is handed the PTX."""
    compile_program, choose = (
        compiler._NVRTCProgram.compile,
        compiler._get_arch_for_options_for_nvrtc,
    )

    def timed(program, *arguments, **keywords):
        start = time.thread_time()
        with charged("nvrtc_ns"):
            result = compile_program(program, *arguments, **keywords)
        names = [line.split()[-1] for line in result[0].decode().splitlines() if ".entry" in line]
        seconds = time.thread_time() - start
        compilations.append(([name.rstrip("(") for name in names], seconds, _caller()))
        counts["compilations"] += 1
        return result

    compiler._NVRTCProgram.compile = timed
    compiler._get_arch_for_options_for_nvrtc = lambda arch=None: (choose(arch)[0], "ptx")


def _connect(libraries):
    from hostgpu.libraries import CALLS, DO_NOTHING

    for library, names in libraries:
        for name in set(names) & set(DO_NOTHING):  # In C, because some are called at exit.
            ctypes.c_void_p.in_dll(library, f"to_{name}").value = _address(driver.hg_nothing)
        for name in set(names) & set(CALLS):
            account = "fft" if "Exec" in name else "gemm" if "emm" in name else "other"
            account = "plan" if "MakePlan" in name else account
            address = _callback(CALLS[name][0], ctypes.c_int, CALLS[name][1], account, 7)
            ctypes.c_void_p.in_dll(library, f"to_{name}").value = address


class _WhenCupyLoads:
    def __init__(self, site):
        self.site, self.prepared = site, False

    def find_spec(self, name, path, target=None):
        if name == "cupy_backends":
            with charged("library_ns"):
                self.prepare()
        if name != "cupy.cuda.compiler":
            return None
        spec = PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module
        spec.loader.exec_module = lambda module: (execute(module), _keep_ptx(module))
        return spec

    def prepare(self):
        def file(stem):
            return next(self.site.glob(f"{stem}.*.so"))

        if not self.prepared:
            self.prepared = True
            _detour(file("cupy_backends/cuda/api/runtime"), _for_runtime)
            _detour(file("cupy/cuda/cub"), _for_cub)
            fft = _stand_in("libcufft.so.12", file("cupy/cuda/cufft"), "cufft")
            blas = _stand_in("libcublas.so.13", file("cupy_backends/cuda/libs/cublas"), "cublas")
            _library("int cublasLt;", "-Wl,-soname,libcublasLt.so.13")
            _connect([fft, blas])


def install():
    global driver
    site = Path(find_spec("cupy").origin).parents[1]
    os.environ.setdefault("CUPY_CACHE_DIR", str(CACHE / "cupy"))
    options = f"-I{site}/nvidia/cu13/include", "-Wl,-soname,libcuda.so.1,-Bsymbolic"
    driver = _library((HERE / "driver.cpp").read_text(), *options, language="c++")
    if not driver.hg_start():
        raise OSError("hostgpu cannot map its memory")
    capacity = int(float(os.environ.get("HOSTGPU_MEMORY", "2e9")))
    ctypes.c_uint64.in_dll(driver, "hg_capacity").value = capacity
    pointer, text = ctypes.c_void_p, ctypes.c_char_p
    pointer.in_dll(driver, "hg_load").value = _callback(_load, pointer, [text], "load", 0)
    pointer.in_dll(driver, "hg_find").value = _callback(_find, pointer, [pointer, text], "find", 0)
    pointer.in_dll(driver, "hg_fetching").value = _callback(_fetching, pointer, [], "fetch", 0)
    sys.meta_path.insert(0, _WhenCupyLoads(site))
