"""The examples in the README, the manual and the docstrings run."""

import doctest
import importlib
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from satpy_relgain.cli.main import main
from satpy_relgain.options import manual_table
from tests import formats
from tests.helpers import striped

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "satpy_relgain").rglob("*.py"))
    if ">>>" in path.read_text()
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def workplace(fci, tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    (tmp_path / "modis").mkdir()
    formats.write_modis(tmp_path / "modis", striped(shape=(200, 1354)).values / 10)
    monkeypatch.chdir(tmp_path)
    return [shutil.copy(name, tmp_path / "data") for name in fci.files[1:3]]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, workplace):
    names = {"files": workplace}
    for block in blocks(page, "python"):
        exec(block, names)
    assert {"scene", "cube"} & set(names)


def test_the_manual_lists_the_options_as_they_are():
    assert manual_table() in (ROOT / "docs" / "configuration.md").read_text(), (
        "run python -m satpy_relgain.options"
    )


def run_commands(page):
    for line in "".join(blocks(ROOT / "docs" / page, "sh")).splitlines():
        assert main(shlex.split(line)[1:]) == 0, line


def test_the_commands_of_operations_run(workplace):
    run_commands("operations.md")
    assert "ir_105" in Path("status.html").read_text()


def test_the_tutorial_ends_with_an_fci_composite_on_a_map(workplace):
    run_commands("tutorial.md")
    (path,) = Path("pictures").glob("airmass_*_euro4.png")
    pixels = np.array(Image.open(path))
    assert pixels.shape == (1024, 1024, 4)
    # The two chunks are a band across the map, which has no holes.
    borders = np.count_nonzero(np.diff(pixels[..., 3] > 0, axis=0, prepend=False, append=False), 0)
    assert np.all(borders == 2)


def test_troubleshooting_quotes_real_messages():
    source = "".join(path.read_text() for path in (ROOT / "satpy_relgain").rglob("*.py"))
    quoted = re.findall(
        r"^\| `([^`]+)`", (ROOT / "docs" / "troubleshooting.md").read_text(), re.MULTILINE
    )
    assert len(quoted) > 10
    parts = [part.strip() for words in quoted for part in words.split("…")]
    assert [part for part in parts if part not in source] == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstrings(module):
    result = doctest.testmod(importlib.import_module(module))
    assert result.attempted > 0
    assert result.failed == 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
