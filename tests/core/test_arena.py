"""What the daemon gives back to the system before it divides its budget."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.usefixtures("slow")

PROGRAM = """
from hyperweir_core.base.arena import unmap_loader_tables

def header_pages():
    '''Of each library, the RSS of its first mapping, where that holds no code.'''
    found, name = {}, None
    for words in map(str.split, open("/proc/self/smaps")):
        if "-" in words[0]:
            name = words[5] if words[1:3] == ["r--p", "00000000"] and ".so" in words[-1] else None
        elif name and words[0] == "Rss:":
            found.setdefault(name, int(words[1]))
    return sum(found.values())

import sqlite3
before = header_pages()
unmap_loader_tables()
assert header_pages() <= before // 2
import ssl  # the loader reads them again
assert sqlite3.connect(":memory:").execute("select 7").fetchone() == (7,)
"""


def test_the_loaders_tables_leave_the_rss_and_libraries_still_work():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)
