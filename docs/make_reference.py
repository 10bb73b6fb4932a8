"""Print docs/reference.md, from the commands' own help. `make docs` runs this."""

import click

from eccf_cli.cli.main import program

INTRODUCTION = """\
# Command reference

Generated from the commands' help by `make docs`.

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
        examples = (command.epilog or "").strip()
        lines += [f"## eccf {name} {usage}\n", " ".join((command.help or "").split()), ""]
        lines += [f"```sh\n{examples}\n```\n"]
        own = [row(f"`{flags}`", text) for (flags, text), users in rows.items() if users == [name]]
        lines += ["| Option | Meaning |", "|---|---|", *own, ""] if own else []
    lines += ["## Shared options\n", "| Option | Meaning | Commands |", "|---|---|---|"]
    for (flags, text), users in rows.items():
        absent = [name for name in program.commands if name not in users]
        if len(users) > 1:
            but = f"all but {', '.join(absent)}" if absent else "all"
            lines.append(row(f"`{flags}`", text, but if len(absent) < 4 else ", ".join(users)))
    return "\n".join(lines)


if __name__ == "__main__":
    print(reference())
