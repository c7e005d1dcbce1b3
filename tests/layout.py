"""Checks two rules of the source's layout: folders import each other in no circle, and no
library error names a command-line flag."""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
LIBRARIES = ["platform", "chord", "blockstore", "fs-layer", "cli"]
# The folders whose own folders must form no circle.
LEVELS = [Path(library, "src") for library in LIBRARIES] + [Path("chord/src/p2p")]
USE = re.compile(r"(?m)^\s*(?:pub(?:\(\w+\))? )?use ([^;]+);")


def code_of(file: Path) -> str:
    """The file without its comments and its unit tests."""
    text = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", file.read_text())[0]
    return re.sub(r"(?m)^\s*//.*$", "", text)


def expand(tree: str) -> Iterator[list[str]]:
    """The paths in a `use` tree: `a::{b, c::d}` gives `a::b` and `a::c::d`."""
    stack: list[list[str]] = [[]]
    path: list[str] = []
    for token in re.findall(r"\w+|[{},]", re.sub(r"\s+as\s+\w+", "", tree) + ","):
        if token == "{":
            stack.append(stack[-1] + path)
        elif token in ",}":
            if path:
                yield stack[-1] + path
            if token == "}":
                stack.pop()
        path = [*path, token] if token not in "{,}" else []


def module_of(file: Path, src: Path) -> list[str]:
    parts = list(file.relative_to(src).with_suffix("").parts)
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


def paths_in(file: Path, src: Path) -> Iterator[list[str]]:
    """The paths into its own crate that `file` names, counted from the crate's root."""
    code = code_of(file)
    inline = re.findall(r"\b(?:crate|super)(?:::\w+)+", re.sub(USE, "", code))
    for tree in re.findall(USE, code) + inline:
        for path in expand(tree):
            if path[0] not in ("crate", "super", "self"):
                continue
            base = [] if path[0] == "crate" else module_of(file, src)
            for part in path:
                base = base[:-1] if part == "super" else base + [part]
            yield [part for part in base if part not in ("crate", "self")]


def circle_in(level: Path) -> list[str]:
    """A circle of imports among the folders in `level`, or an empty list."""
    src = ROOT / level.parts[0] / "src"
    prefix = list(level.parts[2:])
    folders = {entry.name for entry in (ROOT / level).iterdir() if entry.is_dir()} - {"bin"}
    # `crate::Name` stands for wherever the crate's root has taken `Name` from.
    origins = {path[-1]: path for path in paths_in(src / "lib.rs", src)}
    imports: dict[str, set[str]] = {folder: set() for folder in folders}
    for folder in folders:
        for file in (ROOT / level / folder).rglob("*.rs"):
            if file.stem in ("tests", "scenarios"):
                continue
            for path in paths_in(file, src):
                path = origins.get(path[0], path) if path and path[0] not in folders else path
                if path[: len(prefix)] == prefix:
                    imports[folder] |= set(path[len(prefix) :][:1]) & folders - {folder}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return list(reversed(error.args[1]))
    return []


def problems() -> Iterator[str]:
    for level in LEVELS:
        if circle := circle_in(level):
            yield f"{level}: these folders import each other: {' -> '.join(circle)}"
    for library in LIBRARIES:
        for file in (ROOT / library / "src").rglob("*.rs"):
            for message in re.findall(r"(?s)#\[error\((.*?)\)\]", code_of(file)):
                if "bin" not in file.relative_to(ROOT).parts and re.search(r"--[a-z]", message):
                    yield f"{file.relative_to(ROOT)}: a library's error names a flag: {message}"


if __name__ == "__main__":
    sys.exit("\n".join(problems()) or None)
