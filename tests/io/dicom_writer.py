"""Write and edit synthetic DICOM series."""

import numpy as np
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import (
    EnhancedMRImageStorage,
    ExplicitVRLittleEndian,
    MRImageStorage,
    RLELossless,
    generate_uid,
)

PRIVATE = {
    "PatientName": "Secretname^Given",
    "PatientBirthDate": "19310417",
    "InstitutionName": "Secretclinic",
    "ImageComments": "Secretcomment",
    "StudyDescription": "Secretstudy",
}
COS, SIN = np.cos(0.3), np.sin(0.3)
LPS_AXES = np.array([[1, 0, 0], [0, COS, -SIN], [0, SIN, COS]])
SPACING, ORIGIN = np.array([0.8, 0.7, 3.0]), np.array([-20.0, 11.0, 5.0])
AFFINE = np.diag([-1, -1, 1, 1]) @ np.vstack([np.c_[LPS_AXES * SPACING, ORIGIN], [0, 0, 0, 1]])


def write_series(
    folder,
    voxels,
    description="t2_tse_tra",
    number=1,
    patient="p",
    study=None,
    compress=False,
    thickness=3,
):
    """Write one file for each slice, and return the files in slice order.

    Their names have no extension, and sort in another order. The true intensities are
    `2 * voxels - 10`, and the geometry is AFFINE.
    """
    folder.mkdir(parents=True, exist_ok=True)
    series, files = generate_uid(entropy_srcs=[patient, str(study), str(number)]), []
    for index, name in enumerate(np.random.default_rng(number).permutation(voxels.shape[2])):
        image = Dataset()
        image.file_meta = FileMetaDataset()
        image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        image.update(PRIVATE)
        image.SOPClassUID = MRImageStorage
        image.Modality = "MR"
        image.PatientID = f"Secretid{patient}"
        image.StudyInstanceUID = generate_uid(entropy_srcs=[patient, str(study)])
        image.StudyDate, image.StudyTime = f"202{study or 0}0101", "120000"
        image.SeriesInstanceUID = series
        image.SeriesNumber = number
        image.InstanceNumber = index + 1
        image.SeriesDescription, image.ImageType = description, ["ORIGINAL", "PRIMARY", "M"]
        position = ORIGIN + index * SPACING[2] * LPS_AXES[:, 2]
        image.ImagePositionPatient = [f"{value:.6f}" for value in position]
        image.ImageOrientationPatient = [f"{value:.9f}" for value in LPS_AXES.T[:2].ravel()]
        image.PixelSpacing, image.SliceThickness = [SPACING[1], SPACING[0]], thickness
        image.RescaleSlope, image.RescaleIntercept = 2, -10
        image.set_pixel_data(voxels[:, :, index].T.astype(np.uint16), "MONOCHROME2", 16)
        if compress:
            image.compress(RLELossless)
        files.append(folder / f"IM{number}{name:03d}")
        image.save_as(files[-1], enforce_file_format=True)
    return files


def edit(files, **tags):
    """Set tags in DICOM files. A value may be a function of the file's index, or None to remove."""
    for number, file in enumerate(files):
        image = pydicom.dcmread(file)
        for name, value in tags.items():
            if value is None:
                image.pop(name, None)
            else:
                setattr(image, name, value(number) if callable(value) else value)
        image.save_as(file)
    return files


def item(**tags):
    """Return a data set with these tags, as a sequence's item is."""
    dataset = Dataset()
    dataset.update(tags)
    return dataset


def to_enhanced(files, parts=None, compress=False):
    """Replace the files of a classic series by one Enhanced MR file, and return its path.

    `parts` gives each frame's ComplexImageComponent. The default is magnitude.
    """
    slices = [pydicom.dcmread(file) for file in files]
    image, parts = pydicom.dcmread(files[0]), parts or ["MAGNITUDE"] * len(files)
    image.SOPClassUID = image.file_meta.MediaStorageSOPClassUID = EnhancedMRImageStorage
    image.ImageType, image.Manufacturer = ["ORIGINAL", "PRIMARY", "T2", "NONE"], "Siemens"
    image.SharedFunctionalGroupsSequence = [item(MREchoSequence=[item(EffectiveEchoTime=90.5)])]
    image.PerFrameFunctionalGroupsSequence = [
        item(
            MRImageFrameTypeSequence=[item(FrameType=image.ImageType, ComplexImageComponent=part)],
            FrameContentSequence=[
                item(InStackPositionNumber=n, StackID="1", DimensionIndexValues=[1, n])
            ],
            PlanePositionSequence=[item(ImagePositionPatient=each.ImagePositionPatient)],
            PlaneOrientationSequence=[item(ImageOrientationPatient=each.ImageOrientationPatient)],
            PixelMeasuresSequence=[
                item(PixelSpacing=each.PixelSpacing, SliceThickness=each.SliceThickness)
            ],
            PixelValueTransformationSequence=[item(RescaleSlope=2, RescaleIntercept=-10)],
        )
        for n, (each, part) in enumerate(zip(slices, parts, strict=True), 1)
    ]
    moved = "ImagePositionPatient ImageOrientationPatient PixelSpacing SliceThickness"
    for name in (*moved.split(), "RescaleSlope", "RescaleIntercept"):
        del image[name]
    image.set_pixel_data(np.stack([each.pixel_array for each in slices]), "MONOCHROME2", 16)
    if compress:
        image.compress(RLELossless)
    for file in files:
        file.unlink()
    image.save_as(files[0], enforce_file_format=True)
    return files[0]
