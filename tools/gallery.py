"""Run the README's model and the examples, and put small copies of their pictures in docs/img."""

import os
import subprocess
import sys
from pathlib import Path

from blocks import python_blocks
from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
OUTPUT = ROOT / "examples" / "output"


def python(*arguments):
    subprocess.run([sys.executable, *arguments], cwd=OUTPUT, check=True)


def shrink(picture):
    small = Image.open(picture).convert("RGB").quantize(32, Image.Quantize.FASTOCTREE)
    small.save(ROOT / "docs" / "img" / picture.name, optimize=True)


def main(names):
    os.environ["MPLBACKEND"] = "Agg"
    OUTPUT.mkdir(exist_ok=True)
    python("-c", "\n".join(python_blocks(ROOT / "README.md")))
    shrink(OUTPUT / "pyramid.png")
    for script in sorted((ROOT / "examples").glob("[a-z]*.py")):
        if not names or script.stem in names:
            print(f"\n== {script.name}", flush=True)
            python(script)
            if (picture := OUTPUT / f"{script.stem}.png").exists():
                shrink(picture)


if __name__ == "__main__":
    main(sys.argv[1:])
