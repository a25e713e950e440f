"""Execute the notebooks that are named, or all of them. With --save, store their outputs too."""

import concurrent.futures
import sys
import time
from pathlib import Path

import nbclient
import nbformat

AT_ONCE = 2
"""This many notebooks run side by side, since most of their time goes into compiling, on one core."""


def execute(path: Path) -> None:
    notebook, start = nbformat.read(path, 4), time.perf_counter()
    nbclient.NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if "--save" in sys.argv:
        for cell in notebook.cells:  # warnings hold local paths
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print(f"ran {path} in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    paths = [Path(arg) for arg in sys.argv[1:] if arg != "--save"] or sorted(Path("notebooks").glob("*.ipynb"))
    with concurrent.futures.ProcessPoolExecutor(AT_ONCE) as pool:
        list(pool.map(execute, paths))
