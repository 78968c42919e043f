"""Loops over vectors of 16 floats, for products that must keep their sums in registers.

Numba vectorises only inner loops, and cannot be made to do that. A function under `emitted` runs
once, at compile time, on stand-ins that write out each operation. So Python's own loops are
unrolled, and only `span` and `when` remain at run time. LLVM fits the vectors to any processor.
"""

import inspect
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic

from smre_gpu.backend.cpu.jit import compiled
from smre_gpu.core.arrays import Array

Chosen = TypeVar("Chosen", "Vector", "Memory")

LANES = 16
_VECTOR, _LANE = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_WHOLE = ir.VectorType(_LANE, LANES)
_ROOT_HALF_BITS = 0x3F3504F3
_BODIES: dict[int, Callable[..., None]] = {}
"""By checksum. A loop's closure cannot hold its body, whose pickle differs between processes."""


def _features() -> str:
    """Of the processor that Numba compiles for, which on a cluster is often a generic one."""
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot ask every processor.
        return ""


REGISTERS = 32 if "+avx512f" in _features() else 8
"""About how many vectors the processor holds at once."""
HAS_WIDE_VECTORS = "+avx2" in _features()


def fingerprint(*files: str) -> int:
    """A number that changes with whatever an emitted loop is built from, here and in `files`.

    Numba's cache watches only a loop's own file and its closure. A loop that holds this number in
    its closure is never loaded by a process that would have built another.
    """
    return zlib.crc32(b"".join(Path(name).read_bytes() for name in (__file__, *files)), REGISTERS)


@dataclass(frozen=True, eq=False)
class Index:
    """A whole number. It must not be negative where it is divided or shifted."""

    builder: Any
    value: Any

    @classmethod
    def of(cls, builder: Any, number: int) -> "Index":
        return cls(builder, cgutils.intp_t(number))

    def __add__(self, other: "Index | int") -> "Index":
        return self._with("add", other)

    def __sub__(self, other: "Index | int") -> "Index":
        return self._with("sub", other)

    def __mul__(self, other: "Index | int") -> "Index":
        return self._with("mul", other)

    def __floordiv__(self, other: "Index | int") -> "Index":
        return self._with("udiv", other)

    def __mod__(self, other: "Index | int") -> "Index":
        return self._with("urem", other)

    def __rshift__(self, other: "Index | int") -> "Index":
        return self._with("lshr", other)

    def __lt__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.icmp_signed("<", self.value, self.raw(other)))

    def __gt__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.icmp_signed(">", self.value, self.raw(other)))

    def equals(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.icmp_signed("==", self.value, self.raw(other)))

    def constant(self, number: int) -> "Index":
        return Index(self.builder, self.raw(number))

    def at_most(self, other: "Index") -> "Index":
        return self.unless(self > other, other)

    def unless(self, condition: "Index", other: "Index | int") -> "Index":
        chosen = self.builder.select(condition.value, self.raw(other), self.value)
        return Index(self.builder, chosen)

    def choose(self, if_so: Chosen, otherwise: Chosen) -> Chosen:
        """This must be the outcome of a comparison."""
        values = (a.start if isinstance(a, Memory) else a.value for a in (if_so, otherwise))
        return type(if_so)(self.builder, self.builder.select(self.value, *values))

    def raw(self, other: "Index | int") -> Any:
        return other.value if isinstance(other, Index) else self.value.type(other)

    def _with(self, operation: str, other: "Index | int") -> "Index":
        return Index(self.builder, getattr(self.builder, operation)(self.value, self.raw(other)))


@dataclass(frozen=True)
class Vector:
    builder: Any
    value: Any

    @classmethod
    def filled(cls, builder: Any, number: Any) -> "Vector":
        first = builder.insert_element(_VECTOR(ir.Undefined), number, _LANE(0))
        return cls(builder, builder.shuffle_vector(first, first, _WHOLE([0] * LANES)))

    def __add__(self, other: "Vector") -> "Vector":
        return self._with("fadd", other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self._with("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._with("fmul", other)

    def __truediv__(self, other: "Vector") -> "Vector":
        return self._with("fdiv", other)

    def __abs__(self) -> "Vector":
        return self._intrinsic("fabs")

    def constant(self, number: float) -> "Vector":
        return Vector(self.builder, _VECTOR([float(number)] * LANES))

    def at_least(self, other: "Vector") -> "Vector":
        """A NaN stays, as in NumPy."""
        return self._unless("<", other)

    def at_most(self, other: "Vector") -> "Vector":
        return self._unless(">", other)

    def sqrt(self) -> "Vector":
        return self._intrinsic("sqrt")

    def log(self) -> "Vector":
        """The logarithm of positive numbers. LLVM's own would call the C library for each lane."""
        emit, one = self.builder, self.constant(1)
        bits, shift = emit.bitcast(self.value, _WHOLE), _WHOLE([23] * LANES)
        power = emit.ashr(emit.sub(bits, _WHOLE([_ROOT_HALF_BITS] * LANES)), shift)
        near_one = Vector(emit, emit.bitcast(emit.sub(bits, emit.shl(power, shift)), _VECTOR))
        odd, series = (near_one - one) / (near_one + one), self.constant(0)
        for k in (9, 7, 5, 3, 1):  # These are the terms of the series for 2 atanh.
            series = series * (odd * odd) + self.constant(2 / k)
        return series * odd + Vector(emit, emit.sitofp(power, _VECTOR)) * math.log(2)

    def exp(self) -> "Vector":
        """To six digits. The argument is held between -80 and 80."""
        emit = self.builder
        octaves = self.at_least(self.constant(-80)).at_most(self.constant(80)) * math.log2(math.e)
        exponent = emit.fptosi((octaves + self.constant(127.5)).value, _WHOLE)
        rest = octaves - (Vector(emit, emit.sitofp(exponent, _VECTOR)) - self.constant(127))
        series = self.constant(0)
        for k in reversed(range(7)):
            series = series * rest + self.constant(math.log(2) ** k / math.factorial(k))
        power = emit.bitcast(emit.shl(exponent, _WHOLE([23] * LANES)), _VECTOR)
        return series * Vector(emit, power)

    def is_nan(self) -> "Vector":
        """A mask, which serves only to `choose`."""
        return Vector(self.builder, self.builder.fcmp_unordered("uno", self.value, self.value))

    def choose(self, if_so: "Vector", otherwise: "Vector") -> "Vector":
        return Vector(self.builder, self.builder.select(self.value, if_so.value, otherwise.value))

    def mixed_with(self, other: "Vector", lanes: list[int]) -> "Vector":
        """The lanes count on from this vector into the other."""
        mixed = self.builder.shuffle_vector(self.value, other.value, _WHOLE(lanes))
        return Vector(self.builder, mixed)

    def _unless(self, relation: str, other: "Vector") -> "Vector":
        past = self.builder.fcmp_ordered(relation, self.value, other.value)
        return Vector(self.builder, self.builder.select(past, other.value, self.value))

    def _intrinsic(self, name: str) -> "Vector":
        kind, symbol = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{LANES}f32"
        function = cgutils.get_or_insert_function(self.builder.module, kind, symbol)
        return Vector(self.builder, self.builder.call(function, [self.value]))

    def _with(self, operation: str, other: "Vector | float") -> "Vector":
        second = other if isinstance(other, Vector) else self.constant(other)
        value = getattr(self.builder, operation)(self.value, second.value, flags=("contract",))
        return Vector(self.builder, value)


@dataclass(frozen=True)
class Memory:
    """A flat array. Indexing gives the vector that starts at an offset; `+` moves the start."""

    builder: Any
    start: Any

    def __add__(self, offset: Index | int) -> "Memory":
        raw = offset.value if isinstance(offset, Index) else cgutils.intp_t(offset)
        return Memory(self.builder, self.builder.gep(self.start, [raw], inbounds=True))

    def __getitem__(self, offset: Index | int) -> Vector:
        return Vector(self.builder, self.builder.load(self._vector_at(offset), align=4))

    def __setitem__(self, offset: Index | int, vector: Vector) -> None:
        self.builder.store(vector.value, self._vector_at(offset), align=4)

    def some(self, offset: int, count: Index) -> Vector:
        """The first `count` lanes of a vector, and zeros. The rest need not lie in the array."""
        values = self._vector_at(offset), _LANE(4), _first_lanes(count), _VECTOR([0.0] * LANES)
        return Vector(self.builder, self._call("masked.load", _VECTOR, *values))

    def store_some(self, offset: int, count: Index, vector: Vector) -> None:
        values = vector.value, self._vector_at(offset), _LANE(4), _first_lanes(count)
        self._call("masked.store", ir.VoidType(), *values)

    def pinned(self) -> "Memory":
        """With its start in one register. As the sum of two, it would halve x86's decoding rate."""
        same = ir.FunctionType(self.start.type, [self.start.type])
        return Memory(self.builder, self.builder.asm(same, "", "=r,0", [self.start], False))

    def fetch(self, offset: Index | int) -> None:
        """Start to bring a vector into the second-level cache. It need not lie in the array."""
        raw = offset.value if isinstance(offset, Index) else cgutils.intp_t(offset)
        at = self.builder.bitcast(self.builder.gep(self.start, [raw]), cgutils.voidptr_t)
        self._call("prefetch", ir.VoidType(), at, _LANE(0), _LANE(2), _LANE(1))

    def spread(self, offset: Index | int) -> Vector:
        """One float in every lane."""
        return Vector.filled(self.builder, self.builder.load((self + offset).start))

    def index(self, offset: Index | int) -> Index:
        """An entry of an array of whole numbers."""
        return Index(self.builder, self.builder.load((self + offset).start))

    def table(self, entries: list["Memory"]) -> "Memory":
        """An array of offsets, from which `entry` picks one at run time."""
        table = Memory(
            self.builder, cgutils.alloca_once(self.builder, self.start.type, len(entries))
        )
        for k, entry in enumerate(entries):
            self.builder.store(entry.start, (table + k).start)
        return table

    def entry(self, offset: Index) -> "Memory":
        return Memory(self.builder, self.builder.load((self + offset).start))

    def registers(self, count: int) -> "Memory":
        """Room for some vectors, which stay in registers if all offsets are constants."""
        room = cgutils.alloca_once(self.builder, ir.ArrayType(_VECTOR, count))
        zeros = Memory(self.builder, self.builder.bitcast(room, self.start.type))
        for k in range(count):
            zeros[k * LANES] = Vector(self.builder, _VECTOR([0.0] * LANES))
        return zeros

    def _call(self, name: str, result: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        symbol = f"llvm.{name}{f'.v{LANES}f32' * name.startswith('masked')}.p0"
        function = cgutils.get_or_insert_function(self.builder.module, kind, symbol)
        return self.builder.call(function, values)

    def _vector_at(self, offset: Index | int) -> Any:
        return self.builder.bitcast((self + offset).start, _VECTOR.as_pointer())


def _first_lanes(count: Index) -> Any:
    emit = count.builder
    first = emit.insert_element(_WHOLE(ir.Undefined), emit.trunc(count.value, _LANE), _LANE(0))
    counts = emit.shuffle_vector(first, first, _WHOLE([0] * LANES))
    return emit.icmp_signed("<", _WHOLE(list(range(LANES))), counts)


def transposed(vectors: Sequence[Vector]) -> list[Vector]:
    """With `LANES` vectors, lane `j` of vector `k` becomes lane `k` of vector `j`. With half as
    many, pairs of lanes move so."""
    out, distance = list(vectors), 1
    while distance < len(out):
        block = distance * LANES // len(out)
        low = [k + (LANES - block if k & block else 0) for k in range(LANES)]
        for k in (k for k in range(len(out)) if not k & distance):
            first, second = out[k], out[k + distance]
            out[k] = first.mixed_with(second, low)
            out[k + distance] = first.mixed_with(second, [lane + block for lane in low])
        distance *= 2
    return out


def aligned(room: Array) -> Array:
    """All but one vector of the `room`, placed so that no vector straddles two cache lines."""
    return room[-(room.ctypes.data // room.itemsize) % LANES :][: len(room) - LANES]


def vector_starts(width: Index) -> Iterator[Index]:
    """The last vector of a row overlaps the one before, unless `LANES` divides the width."""
    return (x.at_most(width - LANES) for x in span(0, width, LANES))


def span(start: Index | int, stop: Index, step: int = 1) -> Iterator[Index]:
    """`range` at run time: the body of a `for` over it is written out once."""
    limits = stop.raw(start), stop.value, stop.raw(step)
    with cgutils.for_range_slice(stop.builder, *limits) as (offset, _):
        yield Index(stop.builder, offset)


@contextmanager
def when(condition: Index) -> Iterator[None]:
    with condition.builder.if_then(condition.value):
        yield


def branches(condition: Index) -> Iterator[bool]:
    """The body of a `for` over this is written out twice, and the condition picks one to run."""
    with condition.builder.if_else(condition.value) as both:
        for holds, branch in zip((True, False), both, strict=True):
            with branch:
                yield holds


def emitted(*sources: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compiles a function, which gets its arrays as `Memory`, its whole numbers as `Index` and its
    single-precision numbers as `Vector`. `sources` are the other code that it is built from."""

    def compile_loop(body: Callable[..., None]) -> Callable[..., None]:
        checksum = fingerprint(*map(inspect.getfile, (body, *sources)))
        _BODIES[checksum] = body

        def loop(*arguments: Any) -> None:
            _written_out(checksum, arguments)

        loop.__qualname__ = body.__name__  # Numba names its symbols and its cache's files so.
        return compiled(loop)

    return compile_loop


def _write_out(context: Any, checksum: Any, arguments: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def stand_in(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return Memory(builder, context.make_array(kind)(context, builder, value).data)
            return Vector.filled(builder, value) if kind == types.float32 else Index(builder, value)

        body = _BODIES[checksum.literal_value]
        body(*map(stand_in, arguments, cgutils.unpack_tuple(builder, values[1])))
        return context.get_dummy_value()

    return types.none(checksum, arguments), generate


_written_out = intrinsic(prefer_literal=True)(_write_out)
