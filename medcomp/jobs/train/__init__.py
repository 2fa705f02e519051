"""Learns what codecs can keep between runs from a folder of images."""
