"""The results file. It is written after each run, so an interrupted benchmark goes on where it stopped."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple


class Case(NamedTuple):
    measure: str
    system: str
    job: str
    # The size of the backlog. A live stream has none.
    events: int = 0

    def __str__(self) -> str:
        size = f" on {self.events:,} events" if self.events else ""
        return f"{self.measure}: {self.system} ({self.job}){size}"


class Results:
    def __init__(self, path: Path) -> None:
        self.path = path
        saved = json.loads(path.read_text()) if path.exists() else {}
        self.about: dict[str, str] = saved.get("about", {})
        self.runs: list[dict[str, Any]] = saved.get("runs", [])

    def cases(self) -> list[Case]:
        return list(dict.fromkeys(case_of(run) for run in self.runs))

    def of(self, case: Case) -> list[dict[str, Any]]:
        return [run for run in self.runs if case_of(run) == case]

    def missing(self, case: Case, wanted: int) -> int:
        """A run that hit the time limit is not repeated."""
        runs = self.of(case)
        return 0 if any(run.get("unfinished") for run in runs) else max(0, wanted - len(runs))

    def add(self, case: Case, figures: dict[str, Any]) -> None:
        self.runs.append({**case._asdict(), **figures})
        self.save()

    def forget(self, cases: list[Case]) -> None:
        self.runs = [run for run in self.runs if case_of(run) not in cases]
        self.save()

    def save(self) -> None:
        draft = self.path.with_suffix(".draft")
        draft.write_text(json.dumps({"about": self.about, "runs": self.runs}, indent=1) + "\n")
        draft.replace(self.path)


def case_of(run: dict[str, Any]) -> Case:
    return Case(*(run[name] for name in Case._fields))
