"""The lines of many files, as a table of their profiles and one of their figures."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from smre_gpu.analysis.lines.band import Band
from smre_gpu.analysis.lines.measure import Line, Lines, lines_of, measure_lines
from smre_gpu.batch.study import Measured, beside, files_of, pictures_page
from smre_gpu.core.notes import Note
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.record import report_path
from smre_gpu.io.rois import rois_of_kind
from smre_gpu.report.lines import lines_on_their_image, profile_png
from smre_gpu.report.tables import as_csv


def lines_in(
    typed: Band | None,
    width: float | None,
    plane: int | None,
    recording: Recording,
    options: Options,
    drawing: Path | None,
) -> tuple[Lines, Sequence[bytes]]:
    if typed is None:
        assert drawing is not None
        lines, notes = lines_of(rois_of_kind(drawing, "line"), recording, width, plane)
    else:
        lines, notes = [Line(typed, plane=plane)], list[Note]()
        if len(recording.volume_shape) > 1:
            typed.require_inside(recording.volume_shape[-2:])
    found = measure_lines(recording, options, lines)
    pictures = lines_on_their_image(recording, found) if options.write.report else []
    return replace(found, notes=(*notes, *found.notes)), pictures


def outputs_of(output: Path, options: Options, plotted: bool) -> Outputs:
    wanted = {report_path(output): options.write.report, output.with_suffix(".png"): plotted}
    paths = *(path for path in wanted if wanted[path]), beside(output, "lines"), output
    unwritten = tuple(path for path in wanted if not wanted[path])
    return Outputs("line", paths, tuple(options.files), options.write.overwrite, unwritten)


def publish_lines(output: Path, results: Sequence[Measured[Lines]], options: Options) -> Outputs:
    """A lone profile is plotted too."""
    measured = [(one, one.found) for one in results if one.found is not None]
    first, *others = (own for _, found in measured for own in found.each)
    outputs = outputs_of(output, options, not others).reading(*files_of(results))
    contents = {
        path: as_csv([(one.job.file, one.job.series, getattr(own, name)) for one, own in measured])
        for path, name in ((output, "profiles"), (beside(output, "lines"), "table"))
    }
    if not others:
        contents[output.with_suffix(".png")] = profile_png(first.profile, outputs.mark)
    if options.write.report:
        contents[report_path(output)] = pictures_page(results, outputs)
    outputs.write(contents)
    return outputs
