"""DICOM files as bytes: where the frames lie, whose they are, and their order."""
