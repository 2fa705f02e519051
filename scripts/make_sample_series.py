"""Writes sample_series/: a small, wholly synthetic PACS export.

python scripts/make_sample_series.py NEW_FOLDER
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.fileset import FileSet

Array: TypeAlias = NDArray[Any]

SEED = 20261221
AXIAL = [1, 0, 0, 0, 1, 0]
NOTE = """\
SYNTHETIC DATA. No person was scanned: scripts/make_sample_series.py drew every image here.
It shows how medcomp works, and says nothing about how real scans compress.
"""


def make_uid(*parts: object) -> uid.UID:
    return uid.generate_uid(entropy_srcs=[str(SEED), *map(str, parts)])


def item(**elements: object) -> Dataset:
    dataset = Dataset()
    for keyword, value in elements.items():
        setattr(dataset, keyword, value)
    return dataset


def image(
    sop_class: uid.UID, modality: str, place: tuple[int, int, int], pixels: Array, **more: object
) -> Dataset:
    """`place` numbers the patient, the series and the instance."""
    patient, series, instance = place
    signed = pixels.dtype.kind == "i"
    dataset = item(
        SOPClassUID=sop_class,
        SOPInstanceUID=make_uid(*place),
        PatientName=f"SYNTHETIC^PHANTOM{patient}",
        PatientID=f"SYNTHETIC-{patient}",
        PatientBirthDate="",
        PatientSex="",
        StudyInstanceUID=make_uid(patient),
        StudyID=str(patient),
        StudyDate="20260101",
        StudyTime="120000",
        StudyDescription="Synthetic sample",
        AccessionNumber="",
        ReferringPhysicianName="",
        Manufacturer="medcomp",
        Modality=modality,
        SeriesInstanceUID=make_uid(patient, series),
        SeriesNumber=series,
        FrameOfReferenceUID=make_uid(patient, "frame"),
        InstanceNumber=instance,
        ImageType=["DERIVED", "SECONDARY"],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        Rows=pixels.shape[-2],
        Columns=pixels.shape[-1],
        BitsAllocated=16,
        BitsStored=16 if signed else 12,
        HighBit=15 if signed else 11,
        PixelRepresentation=int(signed),
        PixelData=pixels.astype(pixels.dtype.newbyteorder("<")).tobytes(),
        **more,
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def blur(values: Array, width: float, power: float = 0) -> Array:
    """A Gaussian low-pass in each slice, times the spatial frequency to `power`."""
    rows, columns = values.shape[-2:]
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    response = frequency**power * np.exp(-((frequency * width) ** 2))
    return np.fft.irfft2(np.fft.rfft2(values) * response, (rows, columns))


def head(slices: int, side: int, levels: tuple[float, float, float, float]) -> Array:
    """Ellipsoids at the given levels of air, skull, brain and fluid."""
    air, skull, brain, fluid = levels
    z = np.linspace(-0.4, 0.4, slices)[:, None, None]
    y, x = np.linspace(-1, 1, side)[:, None], np.linspace(-1, 1, side)
    outer = (x / 0.68) ** 2 + (y / 0.85) ** 2 + z**2
    ventricles = ((abs(x) - 0.16) / 0.09) ** 2 + ((y + 0.05) / 0.3) ** 2 + (z / 0.35) ** 2
    folds = 1 + 0.15 * np.sin(19 * x + 5 * np.sin(9 * y + 4 * z)) * np.cos(15 * y)
    return blur(
        np.select([ventricles < 1, outer < 0.82, outer < 1], [fluid, brain * folds, skull], air), 3
    )


def rician(signal: Array, sigma: float, random: np.random.Generator) -> Array:
    real, imaginary = random.normal(0, sigma, (2, *signal.shape))
    return np.array(np.hypot(signal + real, imaginary).round(), np.uint16)


def stack(
    sop_class: uid.UID, modality: str, patient: int, volume: Array, **more: object
) -> Iterator[Dataset]:
    for number, pixels in enumerate(volume):
        yield image(
            sop_class,
            modality,
            (patient, 1, number + 1),
            pixels,
            ImagePositionPatient=[-100, -100, 3 * number],
            ImageOrientationPatient=AXIAL,
            PixelSpacing=[0.9, 0.9],
            SliceThickness=3,
            **more,
        )


def ct_series(random: np.random.Generator) -> Iterator[Dataset]:
    """Noise shaped as by filtered back-projection, and padding outside the field of view."""
    units = head(16, 256, (-1000, 900, 35, 5))
    noise = blur(random.normal(size=units.shape), 4, power=0.5)
    units = np.maximum(units + 12 * noise / noise.std(), -1024)
    units[:, np.hypot(*np.ogrid[-1:1:256j, -1:1:256j]) > 1] = -2000
    volume = units.round().astype(np.int16)
    return stack(
        uid.CTImageStorage,
        "CT",
        1,
        volume,
        SeriesDescription="Synthetic CT phantom",
        RescaleSlope=1,
        RescaleIntercept=0,
    )


def mr_series(random: np.random.Generator) -> Iterator[Dataset]:
    volume = rician(head(20, 160, (0, 150, 600, 1100)), 9, random)
    return stack(
        uid.MRImageStorage, "MR", 2, volume, SeriesDescription="Synthetic MR, Rician noise"
    )


def enhanced_mr(random: np.random.Generator) -> Dataset:
    """Six time points of eight slices, one volume after the other."""
    times, slices = 6, 8
    frames = rician(np.tile(head(slices, 64, (0, 100, 900, 1400)), (times, 1, 1)), 6, random)
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=AXIAL)],
        PixelMeasuresSequence=[item(PixelSpacing=[3, 3], SliceThickness=5)],
    )
    per_frame = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[-96, -96, 5 * position])],
            FrameContentSequence=[item(TemporalPositionIndex=time + 1)],
        )
        for time in range(times)
        for position in range(slices)
    ]
    return image(
        uid.EnhancedMRImageStorage,
        "MR",
        (2, 2, 1),
        frames,
        SeriesDescription="Synthetic time series",
        NumberOfFrames=len(frames),
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=per_frame,
    )


def radiograph(random: np.random.Generator) -> Dataset:
    """The phantom's shadow, with photon noise."""
    thickness = head(12, 640, (0, 0.5, 0.12, 0.1)).sum(axis=0)
    photons = blur(random.poisson(3500 * np.exp(-thickness.clip(0))).astype(float), 2)
    return image(
        uid.ComputedRadiographyImageStorage,
        "CR",
        (1, 2, 1),
        photons.clip(0, 4095).astype(np.uint16),
        SeriesDescription="Synthetic radiograph",
        ImagerPixelSpacing=[0.3, 0.3],
    )


def write_export(folder: Path) -> None:
    random = np.random.default_rng(SEED)
    folder.mkdir(parents=True)
    files = FileSet()
    files.ID, files.UID = "SYNTHETIC", make_uid("file set")
    for dataset in (
        *ct_series(random),
        radiograph(random),
        *mr_series(random),
        enhanced_mr(random),
    ):
        files.add(dataset)
    files.write(folder)
    (folder / "README.txt").write_text(NOTE)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write_export(Path(sys.argv[1]))
