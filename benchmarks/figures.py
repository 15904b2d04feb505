"""Runs the benchmarks that the manual names, and writes their tables and plots into it.

A page asks for a figure with two comments. The tables that the command prints replace whatever is
between them, and its plots land in docs/images.

    <!-- figures: benchmarks/expm.py --dtype float64 -->
    <!-- end -->

With "plots:" in the place of "figures:", the tables are dropped. Run this on an idle machine.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"<!-- (figures|plots): (.+?) -->\n(.*?)<!-- end -->", re.DOTALL)


def tables_in(output: str) -> str:
    """The Markdown tables in a script's output, without the padding that suits a terminal."""
    tables = re.findall(r"(?:^\|.*\n)+", output, re.MULTILINE)
    return "".join(f"\n{re.sub(' +', ' ', table)}" for table in tables) + "\n"


def update(page: Path, kind: str, command: str) -> None:
    """If the command fails, so does this, and the page stays as it was."""
    script, *arguments = command.split()
    output = subprocess.check_output(
        [sys.executable, DOCS.parent / script, *arguments], cwd=page.parent / "images", text=True
    )
    if kind == "figures":
        block = f"<!-- {kind}: {command} -->\n{tables_in(output)}<!-- end -->"
        page.write_text(
            BLOCK.sub(lambda old: block if old[2] == command else old[0], page.read_text())
        )


def describe_machine() -> None:
    import torch

    from torch_skewexp.__main__ import describe

    cpu = Path("/proc/cpuinfo")
    facts = dict(re.findall(r"(.+?)\s*: (.*)", cpu.read_text())) if cpu.exists() else {}
    name = facts.get("model name", platform.processor())
    name += f", family {facts['cpu family']}" if "cpu family" in facts else ""
    print("| Processor | Cores | Backend | PyTorch |\n|---|---|---|---|")
    print(f"| {name} | {os.cpu_count()} | {describe(torch.device('cpu'))} | {torch.__version__} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=[""], help="words of the commands to run")
    parser.add_argument("--machine", action="store_true", help="only describe this machine")
    arguments = parser.parse_args()
    if arguments.machine:
        return describe_machine()
    for page in sorted(DOCS.glob("*.md"), reverse=True):
        for kind, command, _ in BLOCK.findall(page.read_text()):
            if any(words in command for words in arguments.only):
                print(f"{page.name}: {command}", flush=True)
                update(page, kind, command)


if __name__ == "__main__":
    main()
