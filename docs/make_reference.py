"""Print docs/reference.md, from the commands' own help. `make docs` runs this."""

import click

from eccf_cli.cli.main import program

INTRODUCTION = """\
# Command reference

Generated from the commands' help by `make docs`. `eccf COMMAND -h` has examples.

| Exit code | Meaning |
|---|---|
| 0 | Success, or the reader closed the pipe |
| 1 | Bad data, or reading or writing failed |
| 2 | Bad usage |
| 130, 143 | Stopped by Ctrl-C, or by SIGTERM |

For completion with Tab, put one of these lines in your shell's start-up file:

```sh
eval "$(_ECCF_COMPLETE=bash_source eccf)"
eval "$(_ECCF_COMPLETE=zsh_source eccf)"
_ECCF_COMPLETE=fish_source eccf | source
```
"""


def reference() -> str:
    """An option that several commands share word for word is listed once."""
    context = click.Context(program, info_name="eccf")
    rows: dict[tuple[str, str], list[str]] = {}
    for name, command in program.commands.items():
        for option in command.params:
            if record := isinstance(option, click.Option) and option.get_help_record(context):
                rows.setdefault(record, []).append(name)

    def row(*cells: str) -> str:
        return (
            "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |"
        )

    lines = [INTRODUCTION]
    for name, command in program.commands.items():
        usage = " ".join(command.collect_usage_pieces(context))
        lines += [f"## eccf {name} {usage}\n", command.get_short_help_str(200), ""]
        own = [row(f"`{flags}`", text) for (flags, text), users in rows.items() if users == [name]]
        lines += ["| Option | Meaning |", "|---|---|", *own, ""] if own else []
    lines += ["## Shared options\n", "| Commands | Option | Meaning |", "|---|---|---|"]
    for users in dict.fromkeys(tuple(users) for users in rows.values() if len(users) > 1):
        absent = [name for name in program.commands if name not in users]
        names = ", ".join(users)
        if len(absent) < 5:
            names = f"all but {', '.join(absent)}" if absent else "all"
        shared = [record for record, theirs in rows.items() if tuple(theirs) == users]
        lines += [row("" if k else names, f"`{x}`", text) for k, (x, text) in enumerate(shared)]
    return "\n".join(lines)


if __name__ == "__main__":
    print(reference())
