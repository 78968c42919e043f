"""Small files of each format, written by other code than the readers."""

import gzip
import struct
import zlib
from pathlib import Path

import numpy as np


def write_ics(path, stack, version=2, compressed=False, order="<"):
    fields = [
        f"ics_version\t{version}.0",
        f"filename\t{Path(path).stem}",
        "layout\tparameters\t4",
        "layout\torder\tbits\tx\ty\tz",
        "layout\tsizes\t16\t" + "\t".join(map(str, stack.shape[::-1])),
        "representation\tformat\tinteger",
        "representation\tsign\tunsigned",
        f"representation\tcompression\t{'gzip' if compressed else 'uncompressed'}",
        "representation\tbyte_order\t" + ("1\t2" if order == "<" else "2\t1"),
        "parameter\tscale\t1\t0.02\t0.02\t0.15",
        "parameter\tunits\trelative" + "\tmicrometer" * 3,
    ]
    header = ("\t\n" + "\n".join(fields) + "\n").encode()
    pixels = stack.astype(f"{order}u2").tobytes()
    pixels = gzip.compress(pixels, mtime=0) if compressed else pixels
    Path(path).write_bytes(header + (b"end\t\n" + pixels) * (version == 2))
    if version == 1:
        Path(path).with_suffix(".ids").write_bytes(pixels)


def write_czi(path, stack):
    from pylibCZIrw import czi

    with czi.create_czi(str(path)) as file:
        for z, plane in enumerate(stack):
            file.write(plane[..., None], plane={"Z": z})
        file.write_metadata(scale_x=2e-8, scale_y=2e-8, scale_z=1.5e-7)


def write_obf(path, stacks, labels="XYZ", factor=1.0, written=0, compressed=False):
    """`stacks` are by name, with 20 nm pixels and planes 150 nm apart."""
    content = struct.pack("<10sLQL", b"OMAS_BF\n\xff\xff", 1, 26, 0)
    for number, (name, stack) in enumerate(stacks.items(), 1):
        sizes, rank = stack.shape[::-1], stack.ndim
        lengths = np.multiply(sizes, (2e-8, 2e-8, 1.5e-7)[:rank]) / factor
        pixels = stack.astype("<u2").ravel()[: written or None].tobytes()
        pixels = zlib.compress(pixels) if compressed else pixels
        units = (
            struct.pack("<18ld", *(0, 1) * 9, 1)
            + struct.pack("<18ld", 1, 1, *(0, 1) * 8, factor) * 15
        )
        footer = bytes(4 * 31) + units + struct.pack("<4QL3Q", 0, 0, 0, 0, 1, 0, written, 0)
        footer = struct.pack("<L", len(footer) + 4) + footer
        footer += b"".join(struct.pack("<L", len(text)) + text.encode() for text in labels[:rank])
        head = struct.pack("<16sLL", b"OMAS_BF_STACK\n\xff\xff", 6, rank)
        head += struct.pack(
            "<15L30d", *np.pad(sizes, (0, 15 - rank)), *np.pad(lengths, (0, 30 - rank))
        )
        body = name.encode() + pixels + footer
        following = (len(content) + len(head) + 44 + len(body)) * (number < len(stacks))
        content += (
            head
            + struct.pack("<5L3Q", 4, compressed, 0, len(name), 0, 0, len(pixels), following)
            + body
        )
    Path(path).write_bytes(content)
