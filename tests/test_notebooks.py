import shutil

import nbformat
import pytest
from nbclient import NotebookClient

from tests.shared_data import ROOT


@pytest.mark.slow
@pytest.mark.no_java
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_from_top_to_bottom(path, demo, tmp_path):
    shutil.copytree(demo.study.parent, tmp_path / "drspark-demo")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())]
    assert (shown.count("image/png"), shown[-2:].count("text/html")) == (3, 1)
