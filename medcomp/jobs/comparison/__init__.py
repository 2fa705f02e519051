"""Gathers what `medcomp compare` shows: our codecs and the standard ones, run on one input."""
