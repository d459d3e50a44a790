"""Maps the three top-level folders into the gridsniff namespace; the rest is in pyproject.toml."""

from setuptools import find_packages, setup

LAYERS = ("dsp", "hw", "daemon")

setup(
    package_dir={f"gridsniff.{layer}": layer for layer in LAYERS},
    packages=[f"gridsniff.{name}" for name in find_packages() if name.split(".")[0] in LAYERS],
    package_data={"": ["*.json", "page.*", "*.html", "*.lua", "py.typed"]},
)
