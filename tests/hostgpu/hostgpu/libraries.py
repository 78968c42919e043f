"""cuFFT and cuBLAS, as far as CuPy's transforms and products need them, on SciPy and NumPy."""

import ctypes
import math
from ctypes import POINTER, c_int, c_longlong, c_size_t
from ctypes import c_void_p as pointer

import numpy as np

INVALID_VALUE = 4
FFT_TYPES = {0x2A: "fF", 0x2C: "Ff", 0x29: "FF", 0x6A: "dD", 0x6C: "Dd", 0x69: "DD"}
BLAS_TYPES = {0: "f", 1: "d", 4: "F", 5: "D"}
DO_NOTHING = [
    "cufftDestroy",
    "cufftSetAutoAllocation",
    "cufftSetStream",
    "cufftSetWorkArea",
    "cublasDestroy_v2",
    "cublasSetStream_v2",
    "cublasSetMathMode",
    "cublasSetPointerMode_v2",
]
CALLS, plans = {}, {}


def call(*names, types):
    def register(function):
        CALLS.update(dict.fromkeys(names, (function, types)))
        return function

    return register


def view(address, dtype, shape, steps):
    dtype = np.dtype(dtype)
    count = 1 + sum((n - 1) * step for n, step in zip(shape, steps, strict=True))
    memory = (ctypes.c_char * (count * dtype.itemsize)).from_address(address)
    return np.ndarray(shape, dtype, memory, 0, [step * dtype.itemsize for step in steps])


@call("cufftCreate", types=(POINTER(c_int),))
def create_plan(handle):
    handle[0] = len(plans) + 1
    plans[handle[0]] = None


@call("cublasCreate_v2", types=(POINTER(c_size_t),))
@call("cufftGetVersion", types=(POINTER(c_int),))
def answer(out):
    out[0] = 12000


@call("cublasGetVersion_v2", types=(pointer, POINTER(c_int)))
def version(_, out):
    out[0] = 130000


@call("cublasGetMathMode", "cublasGetPointerMode_v2", types=(pointer, POINTER(c_int)))
def mode(_, out):
    out[0] = 0


LAYOUT = POINTER(c_int), c_int, c_int


@call(
    "cufftMakePlanMany",
    types=(c_int, c_int, POINTER(c_int), *LAYOUT, *LAYOUT, c_int, c_int, POINTER(c_size_t)),
)
def plan_many(handle, rank, n, in_embed, in_step, in_gap, embed, step, gap, kind, batch, work):
    shape, types, sides = n[:rank], FFT_TYPES[kind], []
    if not 1 <= rank <= 3 or min(*shape, batch) < 1:
        return 8
    layouts = (in_embed, in_step, in_gap), (embed, step, gap)
    for dtype, other, (outer, stride, distance) in zip(types, types[::-1], layouts, strict=True):
        own = [*shape[:-1], shape[-1] // 2 + 1] if dtype.isupper() and other.islower() else shape
        if not (in_embed and embed):
            outer, stride, distance = own, 1, math.prod(own)
        steps = [stride * math.prod(outer[k + 1 : rank]) for k in range(rank)]
        sides.append((dtype, (batch, *own), (distance, *steps)))
    plans[handle] = shape, *sides
    # A guess: the real library asks for anything from nothing to eight times the data.
    work[0] = batch * math.prod(shape) * np.dtype(types[0].lower()).itemsize


@call("cufftMakePlan1d", types=(c_int, c_int, c_int, c_int, POINTER(c_size_t)))
def plan_1d(handle, n, kind, batch, work):
    return plan_many(handle, 1, [n], None, 0, 0, None, 0, 0, kind, batch, work)


@call(
    *(f"cufftExec{kind}" for kind in ("R2C", "C2R", "C2C", "D2Z", "Z2D", "Z2Z")),
    types=(c_int, pointer, pointer, c_int),
)
def transform(handle, source, target, direction):
    from scipy import fft

    shape, first, second = plans[handle]
    if (source | target) % np.dtype(first[0].upper()).itemsize:
        return INVALID_VALUE  # Real arrays too must be aligned like complex ones.
    x, out, axes = view(source, *first), view(target, *second), range(1, len(shape) + 1)
    if first[0].islower():
        out[...] = fft.rfftn(x, axes=axes)
    elif second[0].islower():
        result = fft.irfftn(x, shape, axes, norm="forward")
        x[...] = np.nan  # This transform is allowed to destroy its input.
        out[...] = result
    else:
        out[...] = fft.fftn(x, axes=axes) if direction < 0 else fft.ifftn(x, None, axes, "forward")


def product(dtype, turn_a, turn_b, m, n, k, alpha, a, b, beta, c, count=1):
    """Each matrix is an address, a leading dimension and the step to the next of its batch."""

    def matrices(address, lead, step, rows, columns, turn=0):
        if lead < max(columns if turn else rows, 1):
            raise ValueError("a leading dimension is too small")
        found = view(
            address, dtype, (count, columns, rows), (step, *((1, lead) if turn else (lead, 1)))
        )
        return found.conj() if turn == 2 else found

    alpha, beta = (view(address, dtype, (), ())[()] for address in (alpha, beta))
    left, right, out = matrices(*b, k, n, turn_b), matrices(*a, m, k, turn_a), matrices(*c, m, n)
    if alpha == 1 and beta == 0:
        np.matmul(left, right, out=out)
    else:
        out[...] = alpha * (left @ right) + (beta * out if beta else 0)


HEAD = pointer, *[c_int] * 5, pointer
for letter, dtype in zip("SDCZ", "fdFD", strict=True):

    @call(f"cublas{letter}gemm_v2", types=(*HEAD, *(pointer, c_int) * 2, pointer, pointer, c_int))
    def gemm(_, *v, dtype=dtype):
        product(dtype, *v[:6], (*v[6:8], 0), (*v[8:10], 0), v[10], (*v[11:13], 0))


TYPED = pointer, c_int, c_int


@call("cublasGemmEx", "cublasSgemmEx", types=(*HEAD, *TYPED, *TYPED, pointer, *TYPED))
def gemm_ex(_, *v):
    product(BLAS_TYPES[v[7]], *v[:6], (v[6], v[8], 0), (v[9], v[11], 0), v[12], (v[13], v[15], 0))


STRIDED = *TYPED, c_longlong


@call("cublasGemmStridedBatchedEx", types=(*HEAD, *STRIDED, *STRIDED, pointer, *STRIDED, c_int))
def gemm_batched(_, *v):
    a, b, c = ((v[k], v[k + 2], v[k + 3]) for k in (6, 10, 15))
    product(BLAS_TYPES[v[7]], *v[:6], a, b, v[14], c, v[19])
