"""Execute the notebooks in place. With `--check`, execute them but write nothing."""

import argparse
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path, write: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, kernel_name="python3", record_timing=False, coalesce_streams=True).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in [output for output in cell.get("outputs", []) if output.get("name") == "stderr"]:
            print(f"{path.name}: {output.text}", file=sys.stderr)
            # Our warnings are kept, without the name of the temporary file that Python puts before them.
            output.text = "".join(re.findall(r"DataWarning: .*\n", output.text))
            if not output.text:
                cell.outputs.remove(output)
    if write:
        nbformat.write(notebook, path)
    print(path.name, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb")))
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # or the figures would not reach the notebooks
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda path: execute(path, not options.check), options.paths))
