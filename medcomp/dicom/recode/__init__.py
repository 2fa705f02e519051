"""Compressed frames to samples and a recipe, and from those to the very same bytes again."""
