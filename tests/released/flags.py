"""Every command, flag and listed value in a release's --help is still accepted.

Today's parser is asked, and not today's help, so a name that became hidden or an alias passes.
The parser reads from left to right and stops at --help, so no command is carried out.
"""

import re

from nodes import community
from tally import require

# A flag whose help lists no values is tried with the first of these that the release takes.
VALUES = ["5MB", "10m", "0.5", "2", "9-17"]
# The start of an entry in the help: `-o, --output <PATH>`, `--force`, `<SHELL>` or `[LINK]`.
ENTRY = re.compile(r"^(?:  (-\w), | {6}(?=--)|  (?=[<\[]))(--[\w-]+)?( <)?", re.MULTILINE)


def check(release, today, tally):
    with community() as members:
        old, new = members.node(release.binary, "old"), members.node(today, "new")
        require(not accepts(new, ["init", "--no-such-flag"]), "--help hides a wrong flag")
        complaints, count = [], 0
        for command, text in walk(old):
            if not accepts(new, command):
                complaints.append(f"`nines {' '.join(command)}` is gone")
                continue
            for use in uses(old, command, text):
                count += 1
                if not accepts(new, [*command, use]):
                    complaints.append(f"`nines {' '.join([*command, use])}` is refused")
        require(count, "no flags were found in the release's help")
        tally.record(f"every command is accepted, and {count} uses of flags and values", complaints)


def accepts(node, words):
    return node.run(*words, "--help").returncode == 0


def walk(node, command=()):
    """Gives each command as a tuple of words, with its help."""
    text = node.output(*command, "--help").decode()
    yield command, text
    section = text.partition("\nCommands:\n")[2].partition("\n\n")[0]
    for name in re.findall(r"^  (\S+)", section, re.MULTILINE):
        if name != "help":
            yield from walk(node, (*command, name))


def uses(old, command, text):
    """Gives the arguments that try each flag and each listed value in a command's help."""

    def taken(arguments):
        return (argument for argument in arguments if accepts(old, [*command, argument]))

    entries = list(ENTRY.finditer(text))
    for entry, end in zip(entries, [*(entry.start() for entry in entries[1:]), None], strict=True):
        short, long, takes_value = entry.groups()
        values = listed_values(text[entry.end() : end])
        if not long:
            yield from taken(values)
        # Each command has been given --home and --help already.
        elif long not in ("--home", "--help"):
            for flag in filter(None, [short, long]):
                if not takes_value:
                    yield flag
                elif listed := list(taken(f"{flag}={value}" for value in values)):
                    yield from listed
                else:
                    use = next(taken(f"{flag}={value}" for value in VALUES), None)
                    require(use, f"{flag} of {command} takes none of the VALUES in flags.py")
                    yield use


def listed_values(description):
    """The default and the possible values, and each word of a list such as `: any, one or all`."""
    values = re.findall(r"^ +- ([\w-]+)", description, re.MULTILINE)
    line = " ".join(description.split())
    values += re.findall(r"\[default: ([^\s\]]+)\]", line)
    for listed in re.findall(r": ((?:[\w-]+, )+[\w-]+(?: or [\w-]+)?)", line):
        values += re.split(", | or ", listed)
    return list(dict.fromkeys(values))
