"""The layout of the package and of its tests, checked by reading the files."""

import ast
from collections import Counter
from pathlib import Path

# Not taken from tests.helpers, which imports the package.
ROOT = Path(__file__).parent.parent
MODULES = sorted(path.relative_to(ROOT) for path in (ROOT / "cce").rglob("*.py"))
MOST_FILES = 14


def imported_names(path):
    """Yield the dotted name of everything that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module or ''}.{alias.name}" for alias in node.names)


def test_no_folder_holds_too_many_modules():
    counts = Counter(path.parent for path in MODULES)
    crowded = {str(folder): count for folder, count in counts.items() if count > MOST_FILES}
    assert counts and not crowded, f"Split these into folders of at most {MOST_FILES} files."


def test_no_two_modules_share_a_file_name():
    counts = Counter(path.name for path in MODULES if path.name != "__init__.py")
    namesakes = [str(path) for path in MODULES if counts[path.name] > 1]
    assert counts and not namesakes, "Name each of these for its own job."


def test_no_test_file_imports_from_another():
    files = [*(ROOT / "tests").rglob("test_*.py"), *(ROOT / "tests").rglob("conftest.py")]
    stems = {path.stem for path in files}
    imports = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in files
        for name in imported_names(path)
        if stems.intersection(name.split("."))
    ]
    assert files and not imports, "Move what they share to helpers.py or simulations.py."
