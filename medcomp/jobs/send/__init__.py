"""Sends a store's instances to a DICOM storage service."""
