import re
import runpy
from pathlib import Path

import pytest

from jumpcontrol import Problem, check_problem

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_python_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Padded, so that a traceback gives the line in the page.
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(code, str(page), "exec"), namespace)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/gallery/*.py")), ids=lambda script: script.stem)
def test_a_gallery_page_shows_its_script_as_it_is_and_a_converged_answer(script):
    written = (ROOT / f"docs/gallery/{script.stem}.md").read_text("utf-8")
    printed = written.partition("```text\n")[2].removesuffix("```\n")
    assert written == runpy.run_path(str(ROOT / "docs/site/gallery.py"))["page"](script, printed), "run `make gallery`"
    assert printed.startswith("converged")
    (kind,) = (value for value in runpy.run_path(str(script)).values() if Problem in getattr(value, "__bases__", ()))
    check_problem(kind())
