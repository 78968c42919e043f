"""What the optics and the image say of the PSF."""

from smre_gpu.calibration.psf.finding import PsfFinding, PsfSearch, Source, settle_psf
from smre_gpu.calibration.psf.survey import SHORTEST_SIDE, PsfSurvey

__all__ = ["SHORTEST_SIDE", "PsfFinding", "PsfSearch", "PsfSurvey", "Source", "settle_psf"]
