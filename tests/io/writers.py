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


def write_obf(path, stacks, labels="XYZ", factor=1.0, written=0, compressed=False, chunk=0):
    """`stacks` are by name, with 20 nm pixels and planes 150 nm apart.

    With `chunk`, other bytes come between each so many of the pixels', and after the footer.
    """
    content = bytearray(struct.pack("<10sLQL", b"OMAS_BF\n\xff\xff", 1, 26, 0))
    steps = [1e-10] * labels[0].startswith("SPCM") + [2e-8, 2e-8, 1.5e-7]
    for number, (name, stack) in enumerate(stacks.items(), 1):
        sizes, rank = stack.shape[::-1], stack.ndim
        lengths = np.multiply(sizes, steps[:rank]) / factor
        pixels = stack.astype("<u2").ravel()[: written or None].tobytes()
        pixels = zlib.compress(pixels) if compressed else pixels
        parts = [pixels[k : k + chunk] for k in range(0, len(pixels), chunk)] if chunk else [pixels]
        late, count = parts.pop() if chunk else b"", len(parts) if chunk else 0
        pixels = b"other".join(parts)
        units = (
            struct.pack("<18ld", *(0, 1) * 9, 1)
            + struct.pack("<18ld", 1, 1, *(0, 1) * 8, factor) * 15
        )
        footer = bytes(4 * 31) + units + struct.pack("<4QL3Q", 0, 0, 0, 0, 1, 0, written, count)
        footer = struct.pack("<L", len(footer) + 4) + footer
        footer += b"".join(struct.pack("<L", len(text)) + text.encode() for text in labels[:rank])
        for k in range(1, count + 1):
            place = k * (chunk + 5) if k < count else len(pixels) + len(footer) + 16
            footer += struct.pack("<2Q", k * chunk, place)
        head = struct.pack("<16sLL", b"OMAS_BF_STACK\n\xff\xff", 6, rank)
        head += struct.pack(
            "<15L30d", *np.pad(sizes, (0, 15 - rank)), *np.pad(lengths, (0, 30 - rank))
        )
        body = name.encode() + pixels + footer + late
        following = (len(content) + len(head) + 44 + len(body)) * (number < len(stacks))
        content += (
            head
            + struct.pack("<5L3Q", 4, compressed, 0, len(name), 0, 0, len(pixels), following)
            + body
        )
    Path(path).write_bytes(content)


def write_lif(path, stacks, written=None, attached="", last_axis=3, channels=1):
    """`stacks` are a name, pixels and a unit each; `written` cuts the last to so many planes.

    The slowest axis has the `DimID` `last_axis`, or else runs over several `channels`.
    """
    elements, blocks = "", b""
    for number, (name, stack, unit) in enumerate(stacks, 1):
        pixels = stack[: written if number == len(stacks) else None].astype("<u2")
        axes = zip(stack.shape[::-1], (2e-8, 2e-8, 1.5e-7), pixels.strides[::-1], strict=False)
        dimensions = "".join(
            f'<DimensionDescription DimID="{k if k < 3 else last_axis}" '
            f'NumberOfElements="{n}" Origin="0" '
            f'Length="{(n - 1) * step}" Unit="m" BytesInc="{stride}" BitInc="0"/>'
            for k, (n, step, stride) in enumerate(axes, 1)
            if k < 3 or channels == 1
        )
        block = f"MemBlock_{number}"
        described = "".join(
            '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
            f'Unit="{unit}" NameOfMeasuredQuantity="" IsLUTInverted="0" LUTName="Red" '
            f'BytesInc="{k * pixels.strides[0]}" BitInc="0"/>'
            for k in range(channels)
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{described}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>{attached}"
            "</Image></Data>"
            f'<Memory Size="{pixels.nbytes}" MemoryBlockID="{block}"/></Element>'
        )
        blocks += struct.pack(
            "<LLBQBL", 112, 14 + 2 * len(block), 42, pixels.nbytes, 42, len(block)
        )
        blocks += block.encode("utf-16-le") + pixels.tobytes()
    text = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<LLBL", 112, 5 + 2 * len(text), 42, len(text))
    Path(path).write_bytes(head + text.encode("utf-16-le") + blocks)


def write_ome_zarr(path, stack):
    import zarr
    from ome_zarr.writer import write_image

    write_image(stack, zarr.open_group(str(path), mode="w"), axes="zyx", scale_factors=[])


def write_ims(path, stack, channels=1):
    """After Bitplane's description of the format. Its arrays are padded, as Imaris's are."""
    import h5py

    def describe(group, **values):
        for name, value in values.items():
            group.attrs[name] = np.frombuffer(str(value).encode(), "S1")

    depth, height, width = stack.shape
    with h5py.File(path, "w") as file:
        for channel in range(channels):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint 0/Channel {channel}")
            group.create_dataset("Data", data=np.pad(stack + channel, (0, 3)), compression="gzip")
            describe(group, ImageSizeX=width, ImageSizeY=height, ImageSizeZ=depth)
            describe(group, HistogramMin=0, HistogramMax=stack.max())
            describe(file.create_group(f"DataSetInfo/Channel {channel}"), Name="dye", Color="0 1 0")
        image = file.create_group("DataSetInfo/Image")
        describe(image, X=width, Y=height, Z=depth, Unit="um", ExtMin0=0, ExtMin1=0, ExtMin2=0)
        describe(image, ExtMax0=0.02 * width, ExtMax1=0.02 * height, ExtMax2=0.15 * depth)


def write_oif(path, stack):
    import tifffile

    folder = Path(f"{path}.files")
    folder.mkdir()
    for z, plane in enumerate(stack, 1):
        tifffile.imwrite(folder / f"s_C001Z{z:03}.tif", plane)
    sizes = dict(zip("XYCZTALP", [*stack.shape[:0:-1], 1, len(stack), 0, 0, 0, 0], strict=True))
    lines = ["[ProfileSaveInfo]", 'Name="a"', 'Version="1.2.6.0"']
    for number, (code, size) in enumerate(sizes.items()):
        lines += [f"[Axis {number} Parameters Common]", f'AxisCode="{code}"', f"MaxSize={size}"]
        lines += ["Interval=150.0", 'PixUnit="nm"'] if code == "Z" else []
    lines += ["[Axis Parameter Common]", 'AxisOrder="XYCZ"', "[Reference Image Parameter]"]
    lines += ["ValidBitCounts=12", "WidthConvertValue=0.02", "HeightConvertValue=0.02"]
    lines += ['WidthUnit="um"', 'HeightUnit="um"']
    Path(path).write_bytes(("\ufeff" + "\r\n".join(lines) + "\r\n").encode("utf-16-le"))


def write_ptu(path, frames):
    """Each pixel's photons arrive in two bins of time."""
    import ptufile

    bins = np.stack([frames // 2, frames - frames // 2], -1)[:, :, :, None].astype("u2")
    ptufile.imwrite(path, bins, 25e-9, 1e-9, pixel_resolution=0.02)


def write_imspector_ptu(path, counts, axes=("X", "Y", "T"), lines=None, **tags):
    """`counts` run over frame, line step, detector, row and column. It stops after `lines` lines.

    One stray photon comes in each flyback. The records are a HydraHarp's.
    """
    frames, steps, _, height, width = counts.shape
    events, now, marker = [], 0, 1 << 31
    for frame, row, step in list(np.ndindex(frames, height, steps))[:lines]:
        events += [(now, marker | 4 << 25)] if row == step == 0 else []
        events.append((now + 5, marker | 1 << 25))
        for column, detector in np.argwhere(counts[frame, step, :, row].T).tolist():
            photons = range(counts[frame, step, detector, row, column])
            events += [(now + 5 + 100 * column + k, detector << 25 | k << 10) for k in photons]
        now += 5 + 100 * width
        events += [(now, marker | 2 << 25), (now, 0)]
        now += 95
    records, wraps = [], 0
    for time, bits in events:
        records += [marker | 63 << 25 | 1] * (time // 1024 - wraps) + [bits | time % 1024]
        wraps = time // 1024
    tags = {
        "CreatorSW_Name": "Imspector",
        "File_GUID": "{00000000-0000-0000-0000-000000000000}",
        "Measurement_Mode": 3,
        "Measurement_SubMode": 3,
        "ImgHdr_Dimensions": 3,
        "ImgHdr_LineStart": 0,
        "ImgHdr_LineStop": 1,
        "ImgHdr_Frame": 2,
        "ImgHdr_PixX": width,
        "ImgHdr_PixY": height,
        "ImgHdr_PixResol": 0.0,
        "MeasDesc_GlobalResolution": 25e-9,
        "MeasDesc_Resolution": 1e-12,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResultFormat_TTTRRecType": 0x01010304,
        "TTResult_NumberOfRecords": len(records),
    } | tags

    def tag(name, value, index=-1):
        head = struct.pack("<32si", name.encode(), index)
        if isinstance(value, str):
            return head + struct.pack("<Lq64s", 0x4001FFFF, 64, value.encode())
        if isinstance(value, float):
            return head + struct.pack("<Ld", 0x20000008, value)
        return head + struct.pack("<Lq", 0x10000008, value)

    header = b"PQTTTR\0\0" + b"1.0.00\0\0" + b"".join(tag(*pair) for pair in tags.items())
    for k, axis in enumerate(axes):
        header += tag("UsrAIScanAx_Label", f"ExpControl {axis}", k)
    header += struct.pack("<32siLq", b"Header_End", -1, 0xFFFF0008, 0)
    Path(path).write_bytes(header + np.array(records, "<u4").tobytes())
