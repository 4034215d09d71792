"""What keeps the code easy to enter. import-linter checks which way imports point; see pyproject.toml."""

import ast
import re
from collections import Counter

from tests.shared_data import ROOT

MODULES = {path.relative_to(ROOT): ast.parse(path.read_text()) for path in (ROOT / "drspark").rglob("*.py")}


def test_each_folder_can_be_taken_in_at_a_glance():
    counts = Counter(path.parent for path in MODULES if path.name != "__init__.py")
    assert max(counts.values()) <= 15, counts.most_common(1)


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_links_of_the_docs_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
        return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}

    broken = []
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_no_function_imports_a_part_of_scipy_but_through_the_lock():
    """Tasks of the embedded engine are threads, and two that loaded SciPy's parts at once made `assess` fail."""
    functions = [
        (path, node) for path, tree in MODULES.items() for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)
    ]
    imports = [
        (path, node)
        for path, each in functions
        for node in ast.walk(each)
        if isinstance(node, ast.Import | ast.ImportFrom)
    ]
    assert [str(path) for path, node in imports if "scipy" in ast.unparse(node)] == []
