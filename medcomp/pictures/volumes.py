"""Pictures as SimpleITK images, which NIfTI, NRRD and MetaImage files go through."""

from typing import Any

import numpy as np
import SimpleITK

from medcomp.coding.kernel import Array
from medcomp.pictures.picture import Facts, Geometry, Picture


def from_image(image: Any) -> Picture:
    geometry = Geometry(image.GetSpacing(), image.GetOrigin(), image.GetDirection())
    colour = image.GetNumberOfComponentsPerPixel() > 1
    return Picture(SimpleITK.GetArrayFromImage(image), Facts(colour=colour, geometry=geometry))


def to_image(picture: Picture) -> Any:
    """DICOM values come out rescaled, and a series of several volumes as a 4-D image."""
    facts = picture.facts
    array = _rescaled(picture.array, facts.rescale) if facts.rescale else picture.array
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    images = [
        SimpleITK.GetImageFromArray(part, isVector=facts.colour)
        for part in np.split(array, facts.volumes)
    ]
    if geometry := facts.geometry:
        for image in images:
            image.SetSpacing(geometry.spacing)
            image.SetOrigin(geometry.origin)
            image.SetDirection(geometry.direction)
    return images[0] if facts.volumes == 1 else SimpleITK.JoinSeries(images)


def _rescaled(array: Array, rescale: list[tuple[float, float]]) -> Array:
    """In the narrowest type that holds every value. Only one slice at a time is wider."""
    for dtype in (np.int16, np.int32, np.float64):
        result = np.empty(array.shape, dtype)
        for stored, out, (slope, intercept) in zip(array, result, rescale, strict=True):
            values = stored.astype(np.float64) * slope + intercept
            with np.errstate(invalid="ignore"):
                out[...] = values
            if dtype != np.float64 and not np.array_equal(out, values):
                break
        else:
            break
    return result
