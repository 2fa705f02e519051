"""The formats that `export` writes."""

from medcomp.dicom import syntaxes

SYNTAXES = {
    "jpeg-ls": syntaxes.JPEG_LS,
    "jpeg2000": syntaxes.JPEG_2000,
    "htj2k": syntaxes.HTJ2K,
    "jpeg-xl": syntaxes.JPEG_XL,
    "uncompressed": syntaxes.EXPLICIT,
}
VOLUME_ENDINGS = {"nifti": ".nii.gz", "nrrd": ".nrrd"}
PNG = "png"
TARGETS = (*SYNTAXES, *VOLUME_ENDINGS, PNG)
