"""Keeps the C library from holding on to memory that a step has freed."""

import ctypes
import os
import platform

_M_ARENA_MAX = -8


def use_one_heap() -> None:
    """For this process, before it starts threads, and for its children.

    glibc gives each thread a heap of its own, and lets each keep up to 64 MB that no other can use. NumPy allocates
    under Python's lock, so those heaps buy nothing.
    """
    if "MALLOC_ARENA_MAX" not in os.environ and platform.libc_ver()[0] == "glibc":
        os.environ["MALLOC_ARENA_MAX"] = "1"
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
