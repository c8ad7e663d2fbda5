"""The manual's own commands, for tests to run."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text())


def block_with(page, language, text):
    (found,) = [block for block in blocks(page, language) if text in block]
    return found
