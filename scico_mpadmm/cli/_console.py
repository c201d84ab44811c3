"""Printing for the commands."""

import sys


def say(*lines: str) -> None:
    # A path may hold characters that the terminal's encoding lacks.
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding), flush=True)
