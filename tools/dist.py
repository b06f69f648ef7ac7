"""Build the wheel and the source archive into dist/, and run the README's first model from each way to install.

Every trial has a new environment outside the checkout, and no extras. The install from git takes the last commit.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from blocks import python_blocks

ROOT = Path(__file__).resolve().parent.parent
DIST = ROOT / "dist"
VERSIONS = """
import sys, numpy, polars
print(f"ok: Python {sys.version.split()[0]}, NumPy {numpy.__version__}, Polars {polars.__version__}")
"""


def run(*command, **options):
    return subprocess.run(command, check=True, **options)


def forget_crate():
    """The builds share compiled dependencies. Cargo goes by dates, so it could take one copy of ours for another."""
    run("cargo", "clean", "--quiet", "--release", "--package", "ibmpop", cwd=ROOT)


def build():
    forget_crate()
    shutil.rmtree(DIST, ignore_errors=True)
    run(sys.executable, "-m", "maturin", "sdist", "--out", DIST, cwd=ROOT)
    run(sys.executable, "-m", "maturin", "build", "--release", "--locked", "--out", DIST, cwd=ROOT)


def check_contents(wheel):
    if "-abi3-" not in wheel.name:
        sys.exit(f"{wheel.name} is tied to one version of Python")
    with zipfile.ZipFile(wheel) as archive:
        if missing := {"ibmpop/py.typed", "ibmpop/_core.pyi"} - set(archive.namelist()):
            sys.exit(f"{wheel.name} lacks {sorted(missing)}")


def oldest_dependencies():
    declared = re.search(r"^dependencies = \[(.*)\]", (ROOT / "pyproject.toml").read_text(), re.MULTILINE)
    return [f"{name}=={version}" for name, version in re.findall(r'"(\w+)>=([\d.]+)"', declared[1])]


def trial(title, python, *requirements):
    print(f"== {title}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        run(python, "-m", "venv", folder)
        python = Path(folder, "Scripts" if os.name == "nt" else "bin", "python")
        run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *requirements, cwd=folder)
        run(python, "-c", python_blocks(ROOT / "README.md")[0], cwd=folder, stdout=subprocess.DEVNULL)
        run(python, "-c", VERSIONS, cwd=folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--oldest", default=sys.executable, metavar="PYTHON", help="for the oldest NumPy and Polars")
    parser.add_argument("--built", action="store_true", help="only try the wheel that is already in dist/")
    options = parser.parse_args()

    # The checkout must not be importable, and the wheel must assume nothing of this processor.
    for name in ("PYTHONPATH", "RUSTFLAGS", "CARGO_ENCODED_RUSTFLAGS", "CARGO_BUILD_RUSTFLAGS"):
        os.environ.pop(name, None)
    os.environ["PYTHONUTF8"] = "1"
    os.environ.setdefault("CARGO_TARGET_DIR", str(ROOT / "target" / "dist"))

    if not options.built:
        build()
    (wheel,) = DIST.glob("*.whl")
    check_contents(wheel)
    trial("the wheel, with the newest dependencies", sys.executable, wheel)
    oldest = ["--only-binary", ":all:", *oldest_dependencies()]
    trial("the wheel, with the oldest dependencies", options.oldest, wheel, *oldest)
    if not options.built:
        forget_crate()
        trial("the source archive", sys.executable, "--no-cache-dir", *DIST.glob("*.tar.gz"))
        forget_crate()
        trial("git", sys.executable, f"git+{ROOT.as_uri()}")


if __name__ == "__main__":
    main()
