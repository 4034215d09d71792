"""`drspark --help`, with the commands grouped by what a user wants to do."""

from typing import Any

from typer.core import TyperGroup

_PURPOSES = {
    "Get started": ["demo", "simulate", "init", "check"],
    "Measure savings": ["run", "assess", "assign", "evaluate", "explain"],
    "Work out payments": ["rules", "settle", "statement", "qualify"],
    "Look ahead": ["predict", "target", "value", "forecast"],
    "Share results": ["report", "customers", "export", "publish"],
    "Look after the lake": ["status", "audit", "verify", "compact"],
}
_OTHERS = "Run one stage"


class GroupedCommands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        listed = {name for names in _PURPOSES.values() for name in names}
        groups = _PURPOSES | {_OTHERS: [name for name in self.commands if name not in listed]}
        width = max(map(len, self.commands))
        for purpose, names in groups.items():
            with formatter.section(purpose):
                first_sentences = [(self.commands[name].help or "").partition(". ")[0].rstrip(".") for name in names]
                formatter.write_dl(
                    [(name.ljust(width), f"{text}.") for name, text in zip(names, first_sentences, strict=True)]
                )
