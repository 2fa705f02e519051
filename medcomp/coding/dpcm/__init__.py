"""DPCM with fitted inter-slice prediction: the first stage of the lossless codecs."""
