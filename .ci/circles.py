#!/usr/bin/env python3
"""Fails if some source files of a crate use each other in a circle.

A file uses another when it names an item that the other defines. Re-exports are followed to the definition,
so a `mod.rs` that only passes items on is part of no circle. Test modules are left out.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from pathlib import Path

NOT_CODE = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | \bb?r(\#*)".*?"\1 | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])' """, re.S | re.X
)
TEST_MODULE = re.compile(r"^#\[cfg\(test\)\]\s*mod \w+(?:;| \{.*?^\})", re.S | re.M)
USE = re.compile(r"(pub(?:\([\w ]+\))? )?\buse ([^;]+);")
CHILD = re.compile(r"\bmod (\w+);")
ITEM = re.compile(r"^(?:\w+(?:\([\w ]+\))? )*(?:struct|enum|trait|type|const|static|fn) (\w+)", re.M)
PATH = re.compile(r"(?<![\w:.])\w+(?:::\w+)*")


def flatten(tree: str) -> Iterator[tuple[str, list[str]]]:
    """Each name that a `use` brings in, with its path."""
    prefixes: list[list[str]] = [[]]
    for text, end in re.findall(r"([^{},]*)([{},]|$)", tree):
        path, _, alias = text.strip().partition(" as ")
        segments = prefixes[-1] + [segment for segment in path.split("::") if segment]
        if end == "{":
            prefixes.append(segments)
            continue
        if path:
            segments = segments[:-1] if path == "self" else segments
            yield alias or segments[-1], segments
        if end == "}":
            prefixes.pop()


class Module:
    def __init__(self, file: Path, parent: Module | None = None) -> None:
        self.file, self.parent = file, parent
        self.root: Module = parent.root if parent else self
        code = TEST_MODULE.sub("", NOT_CODE.sub("", file.read_text()))
        self.uses = [(bool(is_pub), *use) for is_pub, tree in USE.findall(code) for use in flatten(tree)]
        self.body = CHILD.sub("", USE.sub("", code))
        self.items = set(ITEM.findall(self.body))
        folder = file.parent if parent is None or file.name == "mod.rs" else file.with_suffix("")
        self.children = {
            name: Module(child, self)
            for name in CHILD.findall(code)
            for child in (folder / f"{name}.rs", folder / name / "mod.rs")
            if child.exists()
        }

    def all(self) -> Iterator[Module]:
        yield self
        for child in self.children.values():
            yield from child.all()

    def find(self, path: list[str], globbed: tuple[Module, ...] = ()) -> tuple[Module, bool] | None:
        """The file that a path leads to, and whether it ends at an item there. `None` for another crate's."""
        modules = {"crate": self.root, "super": self.parent, "self": self, **self.children}
        if module := modules.get(path[0]):
            return module.find(path[1:], globbed) if path[1:] else (module, False)
        if path[0] in self.items:
            return self, True
        for _, name, imported in self.uses:
            if name == path[0] and imported[0] != name:
                return self.find(imported + path[1:], globbed)
        for _, name, imported in self.uses:
            inside = (*globbed, self)
            source = self.find(imported[:-1], inside) if name == "*" and self not in globbed else None
            if source and not source[1] and (found := source[0].find(path, inside)):
                return found
        return None

    def used(self) -> dict[Module, str]:
        """The files that this one uses, each with one item of it."""
        paths = [path for is_pub, name, path in self.uses if not is_pub and name != "*"]
        paths += [text.split("::") for text in sorted(set(PATH.findall(self.body)))]
        found = [(self.find(path), "::".join(path[-2:])) for path in paths]
        return {to[0]: item for to, item in reversed(found) if to and to[1] and to[0] is not self}


def circles(root: Path) -> list[str]:
    """The shortest circle through each file that is in one."""
    used = {module: module.used() for module in Module(root).all()}
    found: dict[frozenset[Module], str] = {}
    for start in used:
        routes, seen = [[start]], {start}
        for route in routes:
            if start in used[route[-1]]:
                hops = zip(route, [*route[1:], start])
                text = "".join(
                    f"\n  {one.file} uses {used[one][other]} of {other.file}" for one, other in hops
                )
                found.setdefault(frozenset(route), text)
                break
            routes += [[*route, module] for module in used[route[-1]] if module not in seen]
            seen.update(used[route[-1]])
    return list(found.values())


def main() -> int:
    folders = [Path(name) for name in sys.argv[1:]]
    roots = [root for folder in folders for root in (folder / "lib.rs", folder / "main.rs") if root.exists()]
    if not roots:
        print("usage: circles.py SRC_FOLDER...", file=sys.stderr)
        return 2
    found = [circle for root in roots for circle in circles(root)]
    for circle in found:
        print(f"error: these files use each other in a circle:{circle}", file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
