"""What every prior offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

from smre_gpu.core.arrays import Shape
from smre_gpu.core.notes import Note
from smre_gpu.core.options import Options
from smre_gpu.physics.model import ImagingModel
from smre_gpu.physics.observation import Fit, Observation
from smre_gpu.priors.scales import Scales
from smre_gpu.solvers.driver import Callback
from smre_gpu.statistics.region import Region

Doubt = Literal["none", "suspect", "wrong"]
"""Whether the image speaks against its own model: its PSF, its noise or an even scan."""


class DivergedError(ArithmeticError):
    """A prior gave no finite image."""


@dataclass(frozen=True, eq=False)
class Prior(ABC):
    """A prior that is set up for the images of one channel."""

    options: Options
    """The regulariser's parameters are all filled in here."""
    scales: Scales
    strength: float | None
    """It is in the image's units, and `None` for the conservative estimate."""
    notes: tuple[Note, ...]

    guesses: ClassVar[bool] = False
    """Whether it draws what it expects. Such a prior can fail, and would draw grain on an empty
    frame."""

    @abstractmethod
    def fit(
        self,
        observed: Observation,
        region: Region,
        callback: Callback | None,
        doubt: Callable[[], Doubt],
    ) -> list[Fit]:
        """For each image of a batch on a device, the best specimen inside the region.

        `doubt` says what is known against the model, and may take some time to find out.
        """

    @abstractmethod
    def peak_bytes(self, model: ImagingModel, shape: Shape, on_gpu: bool) -> int:
        """The most memory for one image or tile, from traced peaks counted in whole arrays."""

    @abstractmethod
    def margins(self, model: ImagingModel) -> list[int]:
        """How far the cut between two tiles is felt, along each axis."""

    @abstractmethod
    def methods(self) -> list[str]:
        """Sentences for a paper's methods section."""

    @property
    def period(self) -> Shape:
        """A tile that starts at a multiple of this is treated as it would be in the whole image."""
        return 1, 1, 1

    @property
    def weights(self) -> str | None:
        """The SHA-256 of the trained weights that it uses, if any."""
        return None

    @property
    def _reach_of_windows(self) -> int:
        return max(self.options.windows or (8,)) // 2
