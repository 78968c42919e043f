"""The JSON record that stands beside each result and each table of objects."""

import json
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Flicker, Gaussian, Poisson, Validity
from smre_gpu.core.notes import Note, Severity
from smre_gpu.io.privacy import without_home
from smre_gpu.io.pyramid import is_zarr_name
from smre_gpu.version import __version__

PROGRAM, FORMAT_VERSION = "smre-gpu", 1
_LARGEST_RECORD = 2**28
_ADDED_SETTINGS: dict[str, Any] = {
    "correct": [],
    "output_type": "float32",
    "crop": None,
    "time": None,
    "across_time": False,
    "as_channels": False,
    "sum_frames": False,
    "smoothing": 1.0,
    "microscope": None,
    "crosstalk": "auto",
    "gate": "auto",
}
"""What the releases did that wrote no such entry."""

Json = dict[str, Any]
Typed = TypeVar("Typed")
Finite = Annotated[float, Meta(gt=-1e300, lt=1e300)]
Positive = Annotated[float, Meta(gt=0, lt=1e300)]
Size = Annotated[float, Meta(gt=0, lt=1e6)]
Shares = tuple[tuple[Finite, ...], ...]
Offsets = tuple[tuple[int, int], ...]


class StoredPoisson(Struct, tag_field="name", tag=Poisson.name):
    gain: Positive
    offset: Finite

    def model(self) -> Poisson:
        return Poisson(self.gain, self.offset)


class StoredGaussian(Struct, tag_field="name", tag=Gaussian.name):
    sigma: Positive

    def model(self) -> Gaussian:
        return Gaussian(self.sigma)


StoredNoise = StoredPoisson | StoredGaussian


class Input(Struct):
    file: str = ""
    """It is empty for an array."""
    sha256: str = ""
    series: int = 0
    name: str = ""
    axes: str = ""
    shape: tuple[int, ...] = ()
    voxel_size_um: dict[str, Size] = {}
    interval_s: float | None = None
    position_um: dict[str, float] = {}
    optics: tuple[Json, ...] = ()

    @property
    def goes_by_name(self) -> bool:
        """Where a `.lif` has series of one name, an earlier record's number may mean another."""
        return self.file.lower().endswith(".lif") and not (self.name or "0").isdecimal()


class Scale(Struct):
    offset: float
    step: float


class Output(Struct, omit_defaults=True):
    file: str = ""
    sha256: str = ""
    axes: str | None = None
    type: str | None = None
    scales: tuple[Scale, ...] = ()
    """For each channel of an image that is stored in 16 bits."""
    tables: tuple[str, ...] | None = None
    report: str | UnsetType | None = UNSET


class NoteCode(Struct):
    code: str
    severity: Severity


class StoredDiagnosis(Struct):
    cause: str
    advice: str
    places: tuple[tuple[int, ...], ...] = ()


class StoredResult(Struct, kw_only=True):
    """Of one channel at one time point. The other entries are the fields of `Result`."""

    channel: int
    time: int
    converged: bool
    stop_reason: str
    iterations: int | None = None
    error_estimate: float | None = None
    violation: float | None = None
    consistent: bool
    strength: float | None = None
    noise: StoredNoise
    device: str | None = None
    regularizer: Json | None = None
    windows: tuple[int, ...] = ()
    threshold: tuple[float, ...] = ()
    validity: Validity
    notes: tuple[str, ...]
    diagnosis: StoredDiagnosis | None
    failed_windows: tuple[Json, ...] = ()
    fwhm: tuple[Size, ...] | None = None
    failed_share: float | None = None
    weights: str | None = None
    skirt: float | None = None
    psf_source: dict[str, str] | None = None
    flicker: Flicker | None = None
    fwhm_estimate: dict[str, float] | None = None
    warnings: tuple[str, ...] = ()
    note_codes: tuple[NoteCode, ...]
    background: float | None = None

    @property
    def coded_notes(self) -> list[Note]:
        pairs = zip(self.notes, self.note_codes, strict=True)
        return [Note(own.code, text, own.severity) for text, own in pairs]


class _Run(Struct, kw_only=True):
    format_version: int = FORMAT_VERSION
    program: str = PROGRAM
    version: str = __version__
    settings: Json = {}
    """The options, as `io/settings.py` writes and reads them."""
    source: tuple[str, ...] | None = None
    uses: tuple[str, ...] = ()
    """The inputs, and the other files that were read, as seen from the output."""
    output: Output = msgspec.field(default_factory=Output)
    microscope: Json | UnsetType | None = UNSET
    """As a microscope file has it. It is `None` where the inputs had several."""


class Record(_Run, kw_only=True):
    """Of a restored image."""

    networks: dict[str, str] = {}
    """The SHA-256 of each one's weights."""
    input: Input
    fingerprint: str | None = None
    """Of all in the input that decides a result."""
    listed_as: str | None = None
    setting_ids: tuple[str, ...] = ()
    """For each channel, the setting of the microscope that it shares with others in its folder."""
    results: tuple[StoredResult, ...] = ()
    methods: tuple[str, ...] = ()
    crosstalk: Shares | None = None
    drift_px: Offsets | None = None
    """Both are as they were allowed for. Earlier releases allowed for neither."""

    @property
    def given_psfs(self) -> list[str]:
        """The width or the file of each."""
        listed = msgspec.convert(self.settings.get("psf") or [], list[Json])
        return [str(own.get("fwhm") or own.get("file")) for own in listed]


class MeasuredImage(Struct, omit_defaults=True):
    """It has an `error`, or else all the rest."""

    input: Input
    error: str | None = None
    objects: int | None = None
    noise: tuple[StoredNoise, ...] | None = None
    psf_fwhm_px: tuple[tuple[float, ...], ...] | None = None
    validity: Validity | None = None
    light_in_crowds: tuple[float, ...] | None = None
    regions: dict[str, str] | UnsetType | None = UNSET
    notes: tuple[str, ...] | None = None
    note_codes: tuple[NoteCode, ...] | None = None
    crosstalk: Shares | None = None
    drift_px: Offsets | None = None


class TableRecord(_Run, kw_only=True):
    """Of a table of objects, or of colocalisation."""

    command: str = "measure"
    images: tuple[MeasuredImage, ...]
    notes: tuple[str, ...] = ()


def upgrade(stored: Json) -> Json:
    """What an earlier release wrote, as today's would have. What only lacks gets its default."""
    settings = _ADDED_SETTINGS | stored["settings"]
    if "crop" not in stored["settings"] and "input" in stored:
        # Up to 1.1, where all channels were named, PSFs and backgrounds went to them in that order.
        order = list(dict.fromkeys(settings["channels"]))
        sizes = dict(zip(stored["input"]["axes"], stored["input"]["shape"], strict=True))
        for name in ("psf", "background"):
            given = settings[name]
            if isinstance(given, list) and len(given) == len(order) == sizes.get("C"):
                settings[name] = [given[order.index(k)] for k in range(len(order))]
    results = [
        {"note_codes": [_uncoded(text, own.get("warnings", ())) for text in own["notes"]]} | own
        for own in stored.get("results", ())
    ]
    return stored | {"settings": settings, "results": results}


def _uncoded(note: str, warnings: list[str]) -> Json:
    return {"code": "other", "severity": "warning" if note in warnings else "note"}


def record_path(output: Path) -> Path:
    return _beside(output, ".json")


def report_path(output: Path) -> Path:
    return _beside(output, ".html")


def _beside(output: Path, suffix: str) -> Path:
    if is_zarr_name(output):
        return output.with_name(output.name + suffix)
    return output.with_suffix(suffix)


def as_json(content: Any) -> bytes:
    plain = msgspec.to_builtins(content, enc_hook=_as_builtin)
    return (json.dumps(_without_home(plain), indent=2) + "\n").encode()


def _as_builtin(value: Any) -> Any:
    return str(value) if isinstance(value, Note) else value.item()


def _without_home(value: Any) -> Any:
    """Errors and notes name files as the user did."""
    if isinstance(value, dict):
        # These two lead from the record's folder, and only look like paths that were typed.
        return {
            k: own if k in ("source", "uses") else _without_home(own) for k, own in value.items()
        }
    if isinstance(value, list | tuple):
        return list(map(_without_home, value))
    return without_home(value) if isinstance(value, str) else value


def our_record(path: Path) -> Json | None:
    """As it is, even if it cannot be relied on. Other programs' files can be large."""
    try:
        if path.stat().st_size > _LARGEST_RECORD:
            return None
        stored = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return stored if isinstance(stored, dict) and stored.get("program") == PROGRAM else None


def is_result(path: Path) -> bool:
    """Whether a record beside it claims it, even one that cannot be read whole."""
    output = (our_record(record_path(path)) or {}).get("output")
    return isinstance(output, dict) and output.get("file") == path.name


def require_version(stored: Json, newest: int, subject: object) -> None:
    version = stored.get("format_version")
    if type(version) is int and version > newest:
        raise InputError(f"{subject} has format_version {version}, from a newer smre-gpu; upgrade")
    if type(version) is not int or version < 1:
        raise InputError(f'{subject} was edited or is damaged: its "format_version" cannot be read')


def decoded(stored: Json, kind: type[Typed], subject: object) -> Typed:
    """A record of any release. Raises `InputError` where it cannot be relied on."""
    require_version(stored, FORMAT_VERSION, subject)
    try:
        record = msgspec.convert(upgrade(stored), kind)
        if isinstance(record, Record):
            _ = record.given_psfs, record.results[0], [own.coded_notes for own in record.results]
    except (msgspec.ValidationError, ValueError, LookupError, TypeError, AttributeError) as error:
        where = f" ({error})".replace("`", "") * isinstance(error, msgspec.ValidationError)
        raise InputError(f"{subject} was edited or is damaged{where}") from error
    return record


def read_record(path: Path) -> Record | None:
    """`None` where the file is absent or is not one of ours."""
    return None if (stored := our_record(path)) is None else decoded(stored, Record, path)
