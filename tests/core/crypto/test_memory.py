import mmap
import platform
from pathlib import Path

import numpy as np
import pytest

from pplpd.model.system import release_free_memory


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc needs to be told")
def test_pages_freed_below_one_in_use_go_back_to_the_system():
    pages = [np.ones(4096, np.uint8) for _ in range(8192)]  # These come from malloc.
    pages = pages[::256]
    before = resident_bytes()
    release_free_memory()
    assert before - resident_bytes() > 2**24
