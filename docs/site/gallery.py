"""`make gallery`: runs the scripts in examples/gallery/, and writes a page for each in docs/gallery/.

Names given as arguments, such as `staffing`, limit it to those.
"""

import ast
import contextlib
import io
import runpy
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES, PAGES = ROOT / "examples/gallery", ROOT / "docs/gallery"


def page(script: Path, printed: str) -> str:
    """The script's docstring is the text, and the rest of it the listing."""
    source = script.read_text("utf-8")
    module = ast.parse(source)
    text, listing = ast.get_docstring(module), "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    name = script.relative_to(ROOT).as_posix()
    parts = [
        f"<!-- Written by `make gallery` from {name}. -->",
        text,
        f"![The policy and the value](images/{script.stem}.png)",
        f"## Source\n\n`python {name}`",
        f"```python\n{listing}\n```",
        f"It prints\n\n```text\n{printed}```\n",
    ]
    return "\n\n".join(parts)


def draw(script: Path) -> None:
    (PAGES / "images").mkdir(exist_ok=True)
    with contextlib.chdir(PAGES / "images"), contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(script), run_name="__main__")
    (PAGES / f"{script.stem}.md").write_text(page(script, printed.getvalue()), "utf-8")
    print(f"{script.stem}: {printed.getvalue()}", flush=True)


if __name__ == "__main__":
    for script in [EXAMPLES / f"{name}.py" for name in sys.argv[1:]] or sorted(EXAMPLES.glob("*.py")):
        draw(script)
