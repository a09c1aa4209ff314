"""Print the package's dependencies, each at its declared lower bound, for pip."""

import re
from pathlib import Path

listed = re.search(r"(?s)\ndependencies = \[(.*?)\]", Path("pyproject.toml").read_text())[1]
print("\n".join(f"{name}=={low}" for name, low in re.findall(r'"([\w-]+)>=([\d.]+)', listed)))
