"""Execute the notebooks. With --save, store their outputs too."""

import sys
from pathlib import Path

import nbclient
import nbformat

names = [arg for arg in sys.argv[1:] if arg != "--save"]
for path in map(Path, names) if names else sorted(Path("notebooks").glob("*.ipynb")):
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if "--save" in sys.argv:
        for cell in notebook.cells:  # warnings hold local paths
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print("ran", path, flush=True)
