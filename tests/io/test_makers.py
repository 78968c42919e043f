"""Each maker's words for its optics and its detector, on made-up metadata."""

from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image

import smre_gpu
from smre_gpu import Optics, Recording
from smre_gpu.io.formats import imspector, lif, optics
from smre_gpu.psf.confocal import focus_widths
from tests.io import writers
from tests.support import PSF, SHARED, needs_shared, record, scene, warns


def imspector_settings(channels, dwell, lens="100X_NA1.4_sil_UPLSAPO100XS", split=0):
    """Each channel is a name, a dwell time and the depletion's power."""
    listed = "".join(
        f"<item><name>{name}</name><dwelltime>{time}</dwelltime><lasers><item><active>1</active>"
        f"</item><item><active>1</active><power><calibrated>{power}</calibrated></power></item>"
        "</lasers><gating><active>1</active><delay>7.5e-10</delay></gating>"
        "<steps><linestep_active>0 1</linestep_active></steps></item>"
        for name, time, power in channels
    )
    return f"""<root><hwr><ExpControl><devices><lasers><lasers>
    <item><type>0</type><wavelength>6.4e-7</wavelength></item>
    <item><type>1</type><wavelength>7.75e-7</wavelength></item>
    </lasers></lasers></devices></ExpControl></hwr>
    <doc><lens>{lens}</lens><ExpControl><measurement><channels>{listed}</channels>
    <line_steps><active>1</active><step_active>1 1</step_active><step_duration>1 5</step_duration>
    <repetitions>2</repetitions></line_steps>
    <lasers><item/><item><three_d><power_dist>{split}</power_dist></three_d></item></lasers>
    </measurement></ExpControl></doc>
    <meta_data><dwelltime_per_pixel>{dwell}</dwelltime_per_pixel></meta_data></root>"""


@pytest.mark.parametrize(
    ("name", "dwells", "dwell", "kind"),
    [
        ("b {7}", (1e-6, 1e-6), 1e-6, "sted"),
        ("renamed", (1e-6, 5e-6), 5e-6, "sted"),
        ("renamed", (1e-6, 5e-6), 1e-6, "confocal"),
        ("my STED", (1e-6, 1e-6), 1e-6, "sted"),
        ("renamed", (1e-6, 1e-6), 1e-6, None),
    ],
)
def test_an_imspector_stack_is_never_given_a_kind_by_a_guess(name, dwells, dwell, kind):
    settings = imspector_settings(zip("ab", dwells, (0, 40), strict=True), dwell)
    (found,) = imspector.optics_of(settings, name)
    assert (found.kind, found.excitation) == (kind, 640)


def test_imspectors_depletion_gate_and_accumulation_are_read():
    (found,) = imspector.optics_of(imspector_settings([("a", 1, 40)], 1, split=70), "a")
    stated = found.depletion_power, found.axial_share, found.gate, found.accumulations
    assert stated == (40, 0.7, 0.75, 10)


@pytest.mark.parametrize(
    ("lens", "aperture"),
    [("100X_NA1.4_sil_X", 1.35), ("100X_NA1.4_oil_X", 1.4), ("60X_NA1.49_oil_X", 1.49)],
)
def test_a_rounded_aperture_is_brought_within_what_its_medium_allows(lens, aperture):
    (found,) = imspector.optics_of(imspector_settings([("a", 1, 0)], 1, lens), "a")
    assert found.numerical_aperture == aperture


def leica_image(powers, channels):
    """One step for each depletion power, and a channel for each step that is named."""
    steps = "".join(
        f"""<ATLConfocalSettingDefinition Line_Accumulation="4">
        <Detector Name="HyD {k}" Channel="1" IsActive="1" AcquisitionModeName="PhotonCounting"/>
        <MultiBand Channel="1" LeftWorld="650" RightWorld="740"/>
        <LaserLineSetting LaserLine="{630 + k}" IntensityDev="5"/>
        <LaserLineSetting LaserLine="775" IntensityDev="{power}"/></ATLConfocalSettingDefinition>"""
        for k, power in enumerate(powers)
    )
    described = "".join(
        "<ChannelDescription>"
        f"<ChannelProperty><Key>DetectorName</Key><Value>HyD {k}</Value></ChannelProperty>"
        f"<ChannelProperty><Key>SequentialSettingIndex</Key><Value>{k}</Value></ChannelProperty>"
        "</ChannelDescription>"
        for k in channels
    )
    return ElementTree.fromstring(
        f"""<Element><Data><Image><ImageDescription><Channels>{described}</Channels>
        </ImageDescription><Attachment>
        <ATLConfocalSettingDefinition IsSTEDActive="1" NumericalAperture="1.4"/>
        <LDM_Block_Sequential><LDM_Block_Sequential_List>{steps}</LDM_Block_Sequential_List>
        </LDM_Block_Sequential></Attachment></Image></Data></Element>"""
    )


def test_leicas_channels_follow_their_steps_and_an_undepleted_step_is_confocal():
    sted, confocal = lif.optics_of(leica_image((0, 20, 60), (2, 0)))
    assert (sted.kind, sted.excitation, sted.depletion_power) == ("sted", 632, 60)
    assert (confocal.kind, confocal.excitation, confocal.depletion) == ("confocal", 630, None)
    assert (sted.counting, sted.accumulations) == (True, 4)


def test_a_processed_leica_image_is_named(tmp_path):
    pixels = scene().raw
    writers.write_lif(tmp_path / "a.lif", [("cell", pixels, ""), ("cell TauSTED", pixels, "")])
    raw, processed = smre_gpu.read(tmp_path / "a.lif")
    assert not raw.notes
    assert warns(smre_gpu.deconvolve(processed, PSF), "TauSTED")


def test_a_counting_detector_whose_scans_were_averaged_gets_their_gain(rng):
    averaged = np.rint(rng.poisson(3 * scene("cells", (128, 128), 100).expected) / 3)
    recording = Recording("", averaged, "YX", optics=(Optics(averages=3, counting=True),))
    assert smre_gpu.deconvolve(recording, PSF).noise == smre_gpu.Poisson(1 / 3)
    amplified = Recording("", rng.normal(9 * averaged + 50), "YX", optics=recording.optics)
    assert smre_gpu.deconvolve(amplified, PSF).noise.gain == pytest.approx(3, rel=0.25)


@pytest.mark.parametrize(
    ("flag", "kind"),
    [
        ("pmt", "confocal"),
        ("multiphoton", None),
        ("sora", None),
        ("transmitDetector", "transmitted"),
    ],
)
def test_nikons_other_modes_get_no_confocal_focus(flag, kind):
    microscope = SimpleNamespace(
        modalityFlags=["fluorescence", "laserScanConfocal", flag],
        objectiveNumericalAperture=1.4,
        pinholeDiameterUm=None,
        objectiveMagnification=60,
        immersionRefractiveIndex=1.515,
    )
    channel = SimpleNamespace(excitationLambdaNm=488, emissionLambdaNm=520)
    (found,) = optics.of_nd2([SimpleNamespace(channel=channel, microscope=microscope)])
    assert (found.kind, focus_widths(found) is not None) == (kind, kind == "confocal")


def test_huygens_gives_the_saturation_and_says_when_two_photons_excite():
    given = {"NumAperture": ["1.4"], "LambdaEx": ["640"], "STEDSatFactor": ["30", "0"]}
    given |= {"ExPhotonCnt": ["1", "2"], "STEDVPPM": ["60"]}
    sted, other = optics.of_ics(["STEDMicr", "ConfMicr"], given, 2)
    assert (sted.kind, sted.saturation, sted.axial_share) == ("sted", 30, 0.6)
    assert focus_widths(other) is None
    assert focus_widths(Optics("confocal", 1.1, excitation=920, emission=520)) is None


def test_omes_pinhole_is_not_used():
    root = ElementTree.fromstring(
        """<OME><Instrument><Objective LensNA="1.4" NominalMagnification="63"/></Instrument>
        <Image><Pixels><Channel PinholeSize="70" EmissionWavelength="520"/></Pixels></Image>
        </OME>"""
    )
    assert optics.of_ome(root, root[1]) == (Optics(numerical_aperture=1.4, emission=520),)


@pytest.mark.parametrize(
    ("name", "transmitted"),
    [
        *((dye, False) for dye in ("td-Tomato", "td Tomato", "trans-Golgi", "neurotransmitter")),
        *((name, True) for name in ("T PMT", "T-PMT-T3", "TD", "Ch2 DIC", "TL Brightfield")),
    ],
)
def test_only_a_whole_name_marks_transmitted_light(name, transmitted):
    recording = Recording("", np.ones((4, 4)), "YX", channel_names=(name,))
    assert (recording.optics_of(0).kind == "transmitted") == transmitted


def test_imaris_and_olympus_give_their_optics(tmp_path):
    import h5py

    stack = np.ones((3, 8, 8), "u2")
    writers.write_ims(tmp_path / "a.ims", stack)
    with h5py.File(tmp_path / "a.ims", "a") as file:
        file["DataSetInfo/Image"].attrs.update(NumericalAperture="1.3", MicroscopeMode="Confocal")
        file["DataSetInfo/Channel 0"].attrs["LSMEmissionWavelength"] = "500-540 nm"
    writers.write_oif(tmp_path / "a.oif", stack)
    with (tmp_path / "a.oif").open("ab") as file:
        file.write("[Channel 1 Parameters]\r\nEmissionWavelength=520\r\n".encode("utf-16-le"))
    scan = '[Acquisition Parameters Common]\r\nConfocal="ON"\r\nObjectiveLens NAValue=1.3\r\n'
    for plane in list((tmp_path / "a.oif.files").iterdir()):
        plane.with_suffix(".pty").write_bytes(("\ufeff" + scan).encode("utf-16-le"))
    for name in ("a.ims", "a.oif"):
        assert smre_gpu.read(tmp_path / name)[0].optics == (Optics("confocal", 1.3, emission=520),)


@pytest.mark.parametrize("lost", [1, 4])
def test_an_oif_that_lacks_its_first_or_last_plane_draws_a_warning(tmp_path, lost):
    writers.write_oif(tmp_path / "a.oif", np.ones((4, 8, 8), "u2"))
    assert not smre_gpu.read(tmp_path / "a.oif")[0].notes
    (tmp_path / f"a.oif.files/s_C001Z00{lost}.tif").unlink()
    (note,) = smre_gpu.read(tmp_path / "a.oif")[0].notes
    assert (note.severity, "3 of its 4" in note) == ("warning", True)


def test_a_palette_png_gives_its_indices_and_a_packed_grey_one_its_greys(tmp_path, rng):
    indices = rng.integers(0, 20, (9, 12), "u1")
    greys = rng.permutation(200)[:20].astype("u1")
    palettes = (rng.integers(0, 256, (256, 3), "u1"), indices), (greys.repeat(3), greys[indices])
    for palette, counts in palettes:
        picture = Image.fromarray(indices)
        picture.putpalette(palette.tobytes())
        picture.save(tmp_path / "a.png")
        assert np.array_equal(smre_gpu.read(tmp_path / "a.png")[0].image, counts)


@pytest.mark.parametrize("kind", ["u1", "u2"])
def test_an_animated_png_is_a_movie(tmp_path, rng, kind):
    import imagecodecs

    frames = rng.integers(0, np.iinfo(kind).max, (5, 9, 12), kind)
    (tmp_path / "a.png").write_bytes(imagecodecs.apng_encode(frames, photometric=0))
    (movie,) = smre_gpu.read(tmp_path / "a.png")
    assert movie.axes == "TYX"
    assert np.array_equal(movie.image, frames)


def test_repeated_frames_can_be_summed(smre, rng):
    frames = rng.poisson(scene().expected / 4, (4, 48, 56))
    writers.write_ptu("a.ptu", frames)
    assert "4 frames were added" in smre("denoise", "a.ptu", "--sum-frames", "-o", "sum.tif")
    assert record("sum.json")["settings"]["sum_frames"]
    (summed,) = smre_gpu.read("a.ptu", sum_frames=True)
    assert np.array_equal(summed.image, frames.sum(0))
    assert np.allclose(tifffile.imread("sum.tif"), smre_gpu.denoise(summed).image)
    smre("figure", "sum.tif", "-o", "sum.png")
    assert "4 frames were added" in smre("check", "a.ptu", "sum.tif")


def test_a_line_scan_is_refused_as_one():
    from smre_gpu.io.entries import images_in

    assert "kymograph" in images_in(Recording("", np.ones((24, 96)), "TX"))


@pytest.mark.parametrize(("metadata", "warned"), [({}, True), ({"spacing": 0.2}, False)])
def test_slices_with_a_frame_interval_and_no_z_step_may_be_a_movie(smre, metadata, warned):
    stated = {"axes": "ZYX", "unit": "um", "finterval": 2.0} | metadata
    pixels = scene("spots", (4, 40, 40)).raw.astype("u2")
    tifffile.imwrite("a.tif", pixels, imagej=True, resolution=(50, 50), metadata=stated)
    assert ("--axes TYX" in smre("denoise", "a.tif", "-o", "b.tif")) == warned
    assert "frame interval" not in smre("denoise", "a.tif", "--axes", "ZYX", "-o", "c.tif")


@needs_shared
def test_real_files():
    confocal, sted = (r.optics[0] for r in smre_gpu.read(SHARED / "sted/membrane_3d_conf_sted.msr"))
    assert (sted.depletion_power, sted.axial_share, sted.accumulations) == (60, 0, 5)
    assert focus_widths(confocal)[1] == pytest.approx(0.483, abs=0.002)
    tile = smre_gpu.read(SHARED / "more_formats/tiles.czi")[0]
    assert [tile.optics_of(k).kind for k in (0, 1)] == ["confocal", "transmitted"]
