"""A memory pool that behaves as CuPy's does, with sizes in place of memory.

It takes the smallest idle chunk that fits, and splits it. It gives back only blocks that are
wholly idle, and only when asked, at its limit, or when the driver has no more.
"""

import gc
import threading
from dataclasses import dataclass

_UNIT = 512


@dataclass(eq=False)
class Chunk:
    size: int
    block: list
    """The chunks of its block, in order."""
    idle: bool = False


class Pool:
    def __init__(self, machine):
        self._machine, self._blocks, self._limit = machine, [], 0
        self._lock, self._freed = threading.RLock(), []
        self.peak = 0
        """The most that it has held."""

    def malloc(self, size):
        size = -(-size // _UNIT) * _UNIT
        with self._lock:
            fitting = [chunk for chunk in self._chunks() if chunk.idle and chunk.size >= size]
            chunk = min(fitting, key=lambda chunk: chunk.size) if fitting else self._new(size)
            if chunk.size > size:
                rest = Chunk(chunk.size - size, chunk.block, idle=True)
                chunk.block.insert(chunk.block.index(chunk) + 1, rest)
            chunk.size, chunk.idle = size, False
            return chunk

    def free(self, chunk):
        """It may be called at any moment, by the garbage collector."""
        self._freed.append(chunk)

    def free_all_blocks(self):
        with self._lock:
            whole = {id(c.block): c.size for c in self._chunks() if c.idle and len(c.block) == 1}
            self._blocks = [block for block in self._blocks if id(block) not in whole]
            self._machine.free += sum(whole.values())

    def total_bytes(self):
        return sum(chunk.size for chunk in self._chunks())

    def used_bytes(self):
        return sum(chunk.size for chunk in self._chunks() if not chunk.idle)

    def free_bytes(self):
        return self.total_bytes() - self.used_bytes()

    def get_limit(self):
        return self._limit

    def set_limit(self, size):
        assert type(size) is int
        self._limit = size

    def _chunks(self):
        with self._lock:
            while self._freed:
                self._merge(self._freed.pop())
            return [chunk for block in self._blocks for chunk in block]

    def _merge(self, chunk):
        block, chunk.idle = chunk.block, True
        place = block.index(chunk)
        for k in (place, place - 1):
            if 0 <= k < len(block) - 1 and block[k].idle and block[k + 1].idle:
                block[k].size += block.pop(k + 1).size

    def _new(self, size):
        def fits():
            allowed = not self._limit or self.total_bytes() + size <= self._limit
            return allowed and size <= self._machine.free

        for relief in (self.free_all_blocks, gc.collect, self.free_all_blocks):
            if not fits():
                relief()
        if not fits():
            raise MemoryError(f"Out of memory allocating {size} bytes")
        self._machine.free -= size
        chunk = Chunk(size, [])
        chunk.block.append(chunk)
        self._blocks.append(chunk.block)
        self.peak = max(self.peak, self.total_bytes())
        return chunk
