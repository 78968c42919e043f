"""Formats that we know and do not read, each with the way to export it."""

from pathlib import Path

_BIO_FORMATS = "open it in Fiji with Bio-Formats and export it as OME-TIFF"
_LEICA = "part of a Leica project", "save the project as .lif in LAS X"
_RAW = "export the raw counts as TIFF"

FOREIGN = {
    ".oir": ("an Olympus OIR file", _BIO_FORMATS),
    ".vsi": ("an Olympus slide", _BIO_FORMATS),
    **dict.fromkeys((".xlef", ".xlif", ".lof", ".lei"), _LEICA),
    ".sdt": ("a Becker & Hickl lifetime file", "export its intensity image as TIFF"),
    ".pt3": ("an older PicoQuant file", "convert it to .ptu in SymPhoTime"),
    ".zvi": ("a Zeiss AxioVision file", _BIO_FORMATS),
    ".dv": ("a DeltaVision file", _BIO_FORMATS),
    ".sld": ("a SlideBook file", "export it from SlideBook as OME-TIFF"),
    ".mrc": ("an MRC file", _BIO_FORMATS),
    ".nii": ("a NIfTI file", _BIO_FORMATS),
    **dict.fromkeys((".h5", ".hdf5"), ("an HDF5 file", "export the image as ICS or OME-TIFF")),
    ".npz": ("a NumPy archive", "save the array with numpy.save"),
    **dict.fromkeys((".jpg", ".jpeg"), ("a JPEG picture", _RAW)),
    ".bmp": ("a BMP picture", _RAW),
    ".gif": ("a GIF picture", _RAW),
    **dict.fromkeys((".avi", ".mp4"), ("a video", _RAW)),
}


def why_not_read(path: Path) -> str | None:
    if (known := FOREIGN.get(path.suffix.lower())) is None:
        return None
    return f"it is {known[0]}, a format that cannot be read here; {known[1]}"
