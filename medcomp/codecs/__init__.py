"""Arrays to bytes and back. Codecs know nothing of DICOM."""
