"""Streams of photons as Imspector writes them."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import smre_gpu
from smre_gpu import InputError
from tests.io.writers import write_imspector_ptu, write_ptu
from tests.support import SHARED, needs_shared

STREAMS = SHARED / "photon_streams"


@pytest.fixture
def counts(rng):
    """Of 3 frames, 2 line steps and 4 detectors, of which the third is not connected."""
    return rng.poisson(0.7, (3, 2, 4, 6, 9)) * np.reshape([1, 1, 0, 1], (4, 1, 1))


def as_channels(counts):
    return counts[:, :, [0, 1, 3]].reshape(len(counts), 6, *counts.shape[3:])


def test_each_photon_lands_in_its_frame_step_detector_and_pixel(tmp_path, counts):
    write_imspector_ptu(tmp_path / "a.ptu", counts)
    (found,) = smre_gpu.read(tmp_path / "a.ptu")
    np.testing.assert_array_equal(found.image, as_channels(counts))
    assert (found.axes, found.spacing) == ("TCYX", {})
    assert found.channel_names[2:4] == ("step 0, detector 3", "step 1, detector 0")
    assert found.interval == pytest.approx(12 * 1000 * 25e-9)


@pytest.mark.parametrize(("scanned", "axes"), [("XYZ", "CZYX"), ("XZT", "TCZX")])
def test_the_scans_axes_are_kept(tmp_path, counts, scanned, axes):
    write_imspector_ptu(tmp_path / "a.ptu", counts, scanned)
    (found,) = smre_gpu.read(tmp_path / "a.ptu")
    assert found.axes == axes
    np.testing.assert_array_equal(found.image, as_channels(counts).swapaxes(0, axes[0] == "C"))


def test_an_unfinished_frame_is_left_out_and_said(tmp_path, counts):
    write_imspector_ptu(tmp_path / "a.ptu", counts, lines=29)
    (found,) = smre_gpu.read(tmp_path / "a.ptu")
    np.testing.assert_array_equal(found.image, as_channels(counts)[:2])
    assert "unwritten" in [note.code for note in found.notes if note.severity == "warning"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ImgHdr_Frame": 3}, "none of its photons lands"),
        ({"CreatorSW_Name": "Other"}, "none of its photons lands"),
        ({"ImgHdr_PixY": 5}, "do not add up"),
        ({"lines": 7}, "do not add up"),
        ({"ImgHdr_BiDirect": 1}, "bidirectional"),
        ({"axes": "XYZT"}, "do not tell the axes"),
    ],
)
def test_a_stream_that_cannot_be_placed_is_refused(smre, counts, changes, cause):
    write_imspector_ptu("a.ptu", counts, **changes)
    (line,) = smre("denoise", "a.ptu", "-o", "out.tif", status=1).splitlines()
    assert cause in line
    assert not Path("out.tif").exists()


def test_a_stream_with_no_photon_in_a_line_is_refused(tmp_path, counts):
    write_imspector_ptu(tmp_path / "a.ptu", 0 * counts)
    write_ptu(tmp_path / "b.ptu", 0 * counts[:, 0, 0])
    for name in ("a.ptu", "b.ptu"):
        with pytest.raises(InputError, match="none of its photons"):
            smre_gpu.read(tmp_path / name)


@needs_shared
@pytest.mark.parametrize(("number", "photons"), [*enumerate([17038, 18832, 15989, 17712])])
def test_real_streams_have_their_photons(number, photons):
    (found,) = smre_gpu.read(STREAMS / f"origami_{number}.ptu")
    assert (found.shape, found.image.sum()) == ((61, 8, 100, 100), photons)


@needs_shared
def test_a_real_stream_shows_the_image_that_imspector_saved():
    (found,), saved = smre_gpu.read(STREAMS / "beads.ptu"), smre_gpu.read(STREAMS / "beads.msr")[1]
    assert (saved.name, found.image.sum()) == ("STED", 11883)
    # The saved image is gated, so its photons are some of the stream's.
    assert np.minimum(found.image, saved.image).sum() > 0.94 * saved.image.sum()


@needs_shared
def test_two_real_dyes_come_out_as_two_points():
    (found,) = smre_gpu.read(STREAMS / "origami_1.ptu", sum_frames=True)
    image = smre_gpu.deconvolve(found, channel=7).image.squeeze()
    labels, count = ndimage.label(image > 0.4 * image.max())
    assert count == 2
    apart = np.linalg.norm(np.subtract(*ndimage.center_of_mass(image, labels, (1, 2))))
    assert 10 * apart == pytest.approx(75, abs=10)
