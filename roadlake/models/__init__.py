"""The methods: arrays in, arrays out."""

SPARE_CACHE_VARIABLE = "ROADLAKE_SPARE_CACHE"  # a folder for compiled kernels, where numba finds none
