"""Writes a store's images in formats that other software reads."""
