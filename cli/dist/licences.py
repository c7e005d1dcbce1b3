"""Prints the licences of all that the chordfs program holds, for the target in the argument."""

import json
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

LICENCE_FILE = re.compile(r"(?i)(un)?licen[cs]e|copying|copyright|notice")


def output(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def texts_in(crate: Path) -> Iterator[str]:
    """The licence files at any depth, because a crate may bundle a C library."""
    for file in sorted(crate.rglob("*")):
        if file.is_file() and LICENCE_FILE.match(file.name) and file.suffix != ".rs":
            yield file.read_text(errors="replace").strip()


def runtimes(target: str) -> Iterator[tuple[str, Path]]:
    """What the linker adds, with a file of its licence that comes with Zig."""
    spec = find_spec("ziglang")
    if spec is None or spec.origin is None:
        sys.exit("error: the Python package ziglang is not installed")
    zig = Path(spec.origin).parent
    if "windows" in target:
        yield "mingw-w64", zig / "lib/libc/mingw/COPYING"
        return
    yield "Zig's compiler runtime", zig / "LICENSE"
    if "linux" in target:
        yield "libunwind", zig / "lib/libunwind/LICENSE.TXT"
    if "musl" in target:
        yield "musl", zig / "lib/libc/musl/COPYRIGHT"


def main(target: str) -> None:
    only_linked = ("--edges", "normal,no-proc-macro", "--target", target)
    tree = output("cargo", "tree", "--locked", "-p", "chordfs", "--prefix", "none", *only_linked)
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    metadata = json.loads(output("cargo", "metadata", "--locked", "--format-version", "1"))
    print("chordfs holds Rust's standard library (MIT OR Apache-2.0) and these libraries.")
    print("The source of each is in the registry of Rust crates. Their licences follow.\n")
    holders: defaultdict[str, list[str]] = defaultdict(list)
    for crate in sorted(metadata["packages"], key=lambda crate: crate["name"]):
        if crate["source"] and (crate["name"], f"v{crate['version']}") in linked:
            title = f"{crate['name']} {crate['version']}"
            print(f"{title}: {crate['license']}. {', '.join(crate['authors'])}".rstrip())
            for text in dict.fromkeys(texts_in(Path(crate["manifest_path"]).parent)):
                holders[text].append(title)
    for title, file in runtimes(target):
        holders[file.read_text().strip()].append(title)
    for text, titles in holders.items():
        print(f"\n{'=' * 80}\n{', '.join(titles)}\n\n{text}")


if __name__ == "__main__":
    main(sys.argv[1])
