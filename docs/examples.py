"""Run the examples of the README and the manual, and write what they print and draw into the pages.

    python docs/examples.py [PAGE ...]

A page's `python` blocks and the `jaxsurv` commands of its `sh` blocks run in order, in one namespace and an empty
folder. An `output` block that follows one holds what it printed. A PNG image that follows either is the figure that it
drew, or the file of that name that it wrote.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from jaxsurv import DataWarning, cli

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(
    r"```(?P<language>python|sh)\n(?P<code>.*?)```\n"
    r"(?:\n(?P<varies><!-- varies -->\n)?```output\n(?P<output>.*?)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<figure>[^)]+\.png)\))?",
    re.DOTALL,
)


def pages() -> list[Path]:
    """Those that have examples."""
    found = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [page for page in found if EXAMPLE.search(page.read_text(encoding="utf-8"))]


def run(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Each example, with what it printed. Its figure is still open, and its files are in the working folder."""
    plt.switch_backend("agg")
    namespace: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
                with contextlib.redirect_stdout(printed := io.StringIO()):
                    if example["language"] == "python":
                        _run_python(example["code"], namespace)
                    else:
                        _run_commands(example["code"])
                yield example, "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        finally:
            plt.close("all")


def _run_python(code: str, namespace: dict[str, Any]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = _show_warning
        exec(code, namespace)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    print(f"{category.__name__}: {message}", file=sys.stdout if category is DataWarning else sys.stderr)


def _run_commands(code: str) -> None:
    for command in re.findall(r"(?:^|&& )jaxsurv (.*)", code.replace("\\\n", " "), re.MULTILINE):
        with contextlib.redirect_stderr(messages := io.StringIO()):
            status = cli.main(shlex.split(command))
        if status:
            raise RuntimeError(f"jaxsurv {command}\n{messages.getvalue()}")
        print("".join(re.findall(r"jaxsurv: warning: .*\n", messages.getvalue())), end="")


def rewrite(page: Path) -> None:
    text, outputs = page.read_text(encoding="utf-8"), []
    for example, printed in run(page):
        if example["output"] is not None:
            outputs.append((example.span("output"), printed))
        if example["figure"]:
            _keep_figure(page.parent / example["figure"], example["language"])
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")


def _keep_figure(target: Path, language: str) -> None:
    if language == "sh":
        shutil.copyfile(target.name, target)
    else:
        plt.gcf().savefig(target, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        rewrite(page)
        print(page.relative_to(ROOT))
