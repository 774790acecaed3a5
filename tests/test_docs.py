"""The examples in the README and the manual run, page by page, and give no warning of ours."""

import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

from jaxsurv import cli

ROOT = Path(__file__).parents[1]


def examples(page):
    """Its Python blocks, and the `jaxsurv` commands in its shell blocks."""
    text = page.read_text(encoding="utf-8")
    shell = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL), re.findall(r"\bjaxsurv (\w+ .*)", shell)


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if any(examples(page))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    blocks, commands = examples(page)
    jax.config.update("jax_numpy_rank_promotion", "allow")
    try:
        exec("\n".join(blocks), {})
    finally:
        jax.config.update("jax_numpy_rank_promotion", "raise")
        plt.close("all")
    assert [cli.main(shlex.split(command)) for command in commands] == [0] * len(commands)
    assert "warning" not in capsys.readouterr().err
