#!/usr/bin/env bash
# Install as a user would, outside the checkout: from the built wheel, then from a git URL.
set -euo pipefail
python=$1
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m build --outdir "$scratch/dist" > /dev/null
"$python" -m venv "$scratch/venv"
cp examples/demo.py "$scratch"
sed -n '/^```python/,/^```$/{/^```/d;p}' README.md > "$scratch/readme.py"
cd "$scratch"

venv/bin/python -m pip install --quiet dist/*.whl
venv/bin/python demo.py
venv/bin/python readme.py > from_wheel.txt
venv/bin/python -c "import cce; one = cce.compound_expectation(range(200)); one.to_docx('t.docx'); one.to_excel('t.xlsx')"
venv/bin/python -c "import cce, pathlib; assert all((pathlib.Path(cce.__file__).parent / name).exists() for name in ('py.typed', 'cce.R'))"

venv/bin/python -m pip install --quiet --force-reinstall --no-deps "git+file://$checkout"
venv/bin/python readme.py | diff from_wheel.txt -
