"""The colocalisation of many files, as one table with its record."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from smre_gpu.analysis.colocalization import Colocalization, colocalize_recording
from smre_gpu.analysis.regions import drawn_in
from smre_gpu.batch.study import Measured, described_image, files_of, pictures_page, table_record
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording
from smre_gpu.io.outputs import Outputs
from smre_gpu.io.record import Output, as_json, record_path, report_path
from smre_gpu.report.colocalization import regions_on_their_image
from smre_gpu.report.tables import as_csv


def colocalization_in(
    recording: Recording, options: Options, drawing: Path | None
) -> tuple[Colocalization, Sequence[bytes]]:
    drawn = drawing and drawn_in(drawing)
    found = colocalize_recording(recording, options, drawn)
    wanted = options.write.report
    return found, regions_on_their_image(recording, found, drawn, options.part) if wanted else []


def outputs_of(output: Path, options: Options) -> Outputs:
    page, wanted = (report_path(output),), options.write.report
    paths, unwritten = (*page * wanted, record_path(output), output), page * (not wanted)
    return Outputs("colocalize", paths, tuple(options.files), options.write.overwrite, unwritten)


def publish_colocalization(
    output: Path,
    results: Sequence[Measured[Colocalization]],
    refused: Sequence[tuple[Path, str]],
    options: Options,
) -> None:
    measured = [(one, one.found) for one in results if one.found is not None]
    outputs = outputs_of(output, options).reading(*files_of(results))
    contents = {
        output: as_csv([(one.job.file, one.job.series, own.table) for one, own in measured])
    }
    report = report_path(output).name if options.write.report else None
    written = Output(output.name, hashlib.sha256(contents[output]).hexdigest(), report=report)
    images = [described_image(one) for one in results]
    record = table_record(outputs, written, results, images, refused, options)
    contents[record_path(output)] = as_json(record)
    if report:
        contents[report_path(output)] = pictures_page(results, outputs)
    outputs.write(contents)
