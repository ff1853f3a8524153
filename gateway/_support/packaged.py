"""Where the files of the repository are that the package carries."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent

# A wheel has them inside the package, and a checkout beside it.
ASSETS = _PACKAGE / "assets" if (_PACKAGE / "assets").is_dir() else _PACKAGE.parent
RUNBOOKS = ASSETS / "docs/runbooks.md"
