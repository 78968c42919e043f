"""The figure of a result on disk. Its record leads to the raw image."""

import glob
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from smre_gpu.analysis.check import as_recorded
from smre_gpu.batch.single import matching
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.reading import only_series, open_images
from smre_gpu.io.record import Record, is_result, read_record, record_path
from smre_gpu.io.results import input_checksum, sources_of, was_edited
from smre_gpu.io.sequences import Source, grouped, numbered_planes, sequence_of
from smre_gpu.io.settings import OF_THE_INPUT, recalled
from smre_gpu.pipeline.outcome import Outcome
from smre_gpu.report.comparison import NoiseModel, comparison, save
from smre_gpu.report.view import View

_EDITED = caution(
    "edited",
    "it was changed after the run, so the run's verdict and methods do not hold for it; "
    "smre check tests it as it is",
)


def write_figure(
    restored: Path, raw: Path | None, view: View, outputs: Outputs
) -> tuple[list[Note], list[Note], list[str]]:
    """Returns its own notes, the run's warnings and the run's methods paragraphs."""
    if not restored.exists():
        raise InputError(f"there is no file {restored}; check the path")
    record = read_record(record_path(restored)) if is_result(restored) else None
    if record is None:
        raise InputError(
            f"{restored} has no record beside it; give a result of smre deconvolve or denoise, "
            "and keep its .json with it"
        )
    options = recalled(
        Options(), [*OF_THE_INPUT, "correct", "confidence"], record, record_path(restored)
    )
    with ExitStack() as stack:
        recording, files, notes = _raw_image(stack, restored, raw, record, options)
        part, channels = options.part.of_recording(recording), options.channels_of(recording)
        result = as_recorded(
            matching(stack, restored, files[0], part, channels), part, record.output.scales
        )
        view = view.counted_as_in(recording, options.part)
        noises = _noises(record, options.confidence)
        save(comparison(part, result, channels, view, noises), outputs.reading(*files))
    if was_edited(restored, record):
        return [*notes, _EDITED], [], []
    warnings = Outcome(str(restored), "restored", record=record).warnings
    return [*notes], warnings, list(record.methods)


def _noises(record: Record, confidence: float) -> dict[int, NoiseModel]:
    """Of the channels whose confidence statement holds."""
    valid = (result for result in record.results if result.validity != "void")
    return {own.channel: NoiseModel(own.noise.model(), own.flicker, confidence) for own in valid}


def _raw_image(
    stack: ExitStack, restored: Path, raw: Path | None, record: Record, options: Options
) -> tuple[Recording, list[Path], list[Note]]:
    """A file that is only found must have the record's checksum; one that is given need not."""
    sources = [Source((raw,))] if raw else list(_likely_sources(restored, record))
    for source in sources:
        try:
            contents = stack.enter_context(open_images(source, options))
            recording = only_series(contents.series, options.read.series)
        except InputError as error:
            if raw:
                raise InputError(f"{raw}: {error}") from error
            continue
        if input_checksum(contents.files, recording, options) == record.input.sha256:
            return recording, contents.files, []
        if raw:
            doubt = caution(
                "other raw image",
                f"{raw} is not the file that the record names; check that it is the same image",
            )
            return recording, contents.files, [doubt]
    raise InputError(f"{_why_not_found(record, sources)}; give it with `raw`")


def _why_not_found(record: Record, tried: list[Source]) -> str:
    if not (name := record.input.file):
        return "it was made from an array, so its record names no raw image"
    if tried:
        return f"its raw image ({name}) is gone or has changed: {tried[0].path} is not the same"
    if record.source is None:
        return f"its record is from an earlier release, and does not say where {name} lies"
    return f"its raw image ({name}) is gone or has been moved"


def _likely_sources(restored: Path, record: Record) -> Iterator[Source]:
    """Where it was when the result was made; and the usual places, for a result that has moved."""
    files = sources_of(record, restored)
    if len(files) > 1:
        groups = grouped(files)
        yield from [sequence_of(files)] if len(groups) == 1 else numbered_planes(files, open_images)
    name = Path(record.input.file).name
    folders = restored.parent, restored.absolute().parent.parent, Path()
    nearby = [folder / name for folder in folders] if name else []
    if name and not files:
        nearby += sorted(folders[1].glob(f"*/{glob.escape(name)}"))
    nearby = [path for path in nearby if not is_result(path)]
    yield from (Source((path,)) for path in [*files[:1], *nearby] if path.exists())
