"""Run the Python code blocks of the README and of the manual's pages.

The blocks of a page run in order, as one script, in a new process and an empty folder. Give the
names of pages to check only those. With ``--draw`` they run in ``docs/images``, so that the
tutorial draws its pictures anew.
"""

import argparse
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from tempfile import TemporaryDirectory

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"^ *(?P<fence>`{3,})python *\n(?P<code>.*?)^ *(?P=fence)", re.M | re.S)


def extract(page: str) -> str:
    """Return the page's code, with each line under the number that it has in the page."""
    script = ""
    for block in BLOCK.finditer(page):
        script += "\n" * (page.count("\n", 0, block.start("code")) - script.count("\n"))
        script += textwrap.dedent(block["code"])
    return script


def check(page: Path, draw: bool) -> bool:
    """Run a page's code, report on it, and return whether it ran to its end."""
    code = extract(page.read_text(encoding="utf-8"))
    if not code:
        print(f"{page.name}: no code", flush=True)
        return True
    with TemporaryDirectory() as scripts, TemporaryDirectory() as folder:
        script = Path(scripts, f"{page.name}.py")
        script.write_text(code, encoding="utf-8")
        env = os.environ | {"MPLBACKEND": "agg"}
        run = subprocess.run(
            [sys.executable, script],
            cwd=DOCS / "images" if draw else folder,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
        )
    print(f"{page.name}: {'FAILED' if run.returncode else 'ok'}", flush=True)
    return run.returncode == 0


def main() -> int:
    """Check every page, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    everything = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
    parser.add_argument("pages", nargs="*", type=Path, default=everything)
    parser.add_argument("--draw", action="store_true", help="keep the files in docs/images")
    args = parser.parse_args()
    results = [check(page, args.draw) for page in args.pages]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
