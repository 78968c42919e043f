"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from smre_gpu.core import defaults

PsfFiles = Annotated[
    list[Path] | None,
    Option("--psf", metavar="FILE", help="A PSF image. Repeat it for one per channel."),
]
Fwhm = Annotated[
    list[str] | None,
    Option(
        metavar="LATERAL[,AXIAL]",
        help="The PSF's width: 60nm, 0.06um, 3px or 60nm,600nm. Repeat it for one per channel.",
    ),
]
MicroscopeFile = Annotated[
    Path | None,
    Option(
        "--microscope",
        metavar="FILE",
        help="The PSFs and gains, from smre calibrate or from a result's .json record.",
    ),
]
BeadSize = Annotated[
    str | None,
    Option(metavar="DIAMETER", help="The beads' own size, such as 40nm, which is taken out."),
]
Profile = Annotated[
    str,
    Option(
        metavar="NAME",
        help="The halo round the PSF's core: auto finds it in the image. Or a number from 0 (none) "
        "to 1 (strong), or gaussian, mixed or lorentzian.",
    ),
]
PixelSize = Annotated[
    str | None,
    Option(
        metavar="LATERAL[,AXIAL]",
        help="The voxel size, such as 20nm,300nm, in place of the file's.",
    ),
]
Axes = Annotated[
    str | None, Option(metavar="TCZYX", help="The file's axes in order, in place of its labels.")
]
SeriesChoice = Annotated[
    list[str] | None,
    Option("--series", metavar="N|NAME", help="Only this image of a file, from 0; see smre info."),
]
Channels = Annotated[
    list[int] | None,
    Option("--channel", metavar="N", help="Only this channel, from 0. Repeatable."),
]
Crop = Annotated[
    str | None,
    Option(metavar="y=A:B,x=A:B", help="Only this box, in pixels from 0 and without the end."),
]
Time = Annotated[
    str | None, Option(metavar="A:B", help="Only these time points, from 0 and without the end.")
]
NoiseName = Annotated[str, Option("--noise", metavar="NAME", help="auto, poisson or gaussian.")]
Gain = Annotated[float | None, Option(help="Poisson noise with this value per photon.")]
Offset = Annotated[float | None, Option(help="Poisson noise with this value in the dark.")]
Sigma = Annotated[float | None, Option(help="Gaussian noise with this standard deviation.")]
Background = Annotated[
    list[str],
    Option(
        metavar="VALUE",
        help=(
            "A number in the image's units, auto, or an image file. Repeat it for one per channel."
        ),
    ),
]
NO_BACKGROUND = [str(float(defaults.BACKGROUND))]
Correct = Annotated[
    list[str] | None,
    Option(metavar="NAME,NAME...", help="Also undo drift or bleaching; none leaves even lines."),
]
Spacing = Annotated[
    str | None, Option(metavar="[Z,]Y,X", help="The voxel's proportions, in place of its size.")
]
Device = Annotated[str, Option(metavar="NAME", help="auto, cpu, cuda or cuda:N.")]
Memory = Annotated[
    str | None,
    Option(
        metavar="SIZE", help="The most that a process may take, such as 2GB; else what is free."
    ),
]
Confidence = Annotated[float, Option(help="The chance that the truth meets all windows at once.")]
Windows = Annotated[str | None, Option(metavar="N,N...", help="Window sides, such as 1,2,4,8,16.")]
Threshold = Annotated[
    str | None,
    Option(metavar="Z[,Z...]", help="In sigmas, one or one per side, in place of --confidence."),
]
Boundary = Annotated[str, Option(metavar="NAME", help="open, or periodic to wrap around.")]
Tol = Annotated[float, Option(help="The relative error and the violation that are accepted.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace this command's earlier outputs.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")]
Verbose = Annotated[bool, Option("--verbose", "-v", help="Print the details of the run too.")]
Sequence = Annotated[
    bool,
    Option("--sequence", help="Join files whose names differ only in z, time or channel numbers."),
]
AsChannels = Annotated[
    bool, Option("--as-channels", help="Take series of one field and size as one image's channels.")
]
SumFrames = Annotated[
    bool, Option("--sum-frames", help="Add up repeated frames of a still specimen to one image.")
]
LineWidth = Annotated[float, Option(metavar="N", help="The width of the line's band, in pixels.")]
Workers = Annotated[
    int | None, Option(min=1, metavar="N", help="Start local Dask workers, one per GPU in turn.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use a running Dask cluster.")]
Wait = Annotated[
    float, Option(min=0, metavar="SECONDS", help="How long a cluster may have no workers.")
]
