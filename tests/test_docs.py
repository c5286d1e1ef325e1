import inspect
import re
import runpy
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / name for name in ("README.md", "CONTRIBUTING.md", "examples/README.md", "benchmarks/README.md")]
PAGES += sorted(ROOT.glob("docs/*.md"))


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/tutorial.md", "docs/python.md", "docs/optimize.md", "docs/reference.md", "docs/comparisons.md"],
)
def test_python_examples_run(page):
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), names)
    assert names["report"].feasible.all()


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub names headings: in lower case, without punctuation, and numbered from the second of a name on."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    names = Counter(re.sub(r"[^\w -]", "", heading.strip().lower()).replace(" ", "-") for heading in headings)
    return {f"{name}-{n}" if n else name for name, count in names.items() for n in range(count)}


def broken_links(page):
    broken = []
    for link in re.findall(r'(?:\]\(|src="|href=")([^)"\s]+)', re.sub(r"`[^`]*`", "", prose(page))):
        if re.match(r"\w+:", link):
            continue
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_and_anchors_resolve(page):
    assert broken_links(page) == []


def test_broken_links_are_found(tmp_path):
    (tmp_path / "other.md").write_text("# The paper's `fast`\n```\n# comment\n```\n")
    page = tmp_path / "page.md"
    page.write_text(
        "# Twice\n## Twice\n[a](#twice-1) [`b`](other.md#the-papers-fast) [c](https://example.org) `d[0](x)`\n"
        '[e](#twice-2) [f](other.md#comment) [g](absent.md) <img src="absent.png">'
    )
    assert broken_links(page) == ["#twice-2", "other.md#comment", "absent.md", "absent.png"]


def test_faults_of_the_api_reference_are_found():
    """`make docs` builds the reference itself, and fails on any of these."""
    api = runpy.run_path(str(ROOT / "docs/api.py"))
    signature = inspect.signature(lambda power, noise, seed: None)
    assert list(api["faults"]("f", "Uses `seed`.\n\nArgs:\n    power, noise: In watts.", signature)) == []
    assert list(api["faults"]("f", "", signature)) == ["f has no docstring"]
    assert list(api["faults"]("f", "Uses `seed`.\n\nArgs:\n    power, snr: In watts.", signature)) == [
        "f describes the argument snr, which it does not take",
        "f does not describe its argument noise",
    ]
    missing = list(api["page_faults"](api["public"]("unrolled.nn"), '<section id="StepSizes">'))
    assert {"unrolled.nn.UnrolledWMMSE is missing", "unrolled.nn.StepSizes.forward is missing"} <= set(missing)
