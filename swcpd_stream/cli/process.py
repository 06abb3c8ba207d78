"""Set the process up for batches of NumPy work. The Python interface leaves its host alone."""

import ctypes
import os
import platform

# The numbers of glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX, with their values.
# With one arena, what the threads of a restore have freed serves the batches that follow.
MALLOC_OPTIONS = {-1: 128 * 2**20, -3: 32 * 2**20, -8: 1}


def prepare_process() -> None:
    """Call this before NumPy loads."""
    # The matrices are small, so more BLAS threads only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Left to itself, glibc gives each batch's arrays back to the kernel, and faulting them in
    # again for the next batch takes a tenth of the time.
    if platform.libc_ver()[0] == "glibc":
        for option, size in MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)
