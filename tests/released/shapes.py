"""Compares what two binaries answered to the same calls: today's may only add.

Values are not compared, since ids and times differ and a wrong figure may be corrected.
"""

from collections import defaultdict

from tally import explain, require

# Fields that come and go with the moment. A script that cares must require them itself.
PASSING = {"warnings", "reason"}
# Fields whose values are names that a program tests for.
NAMES = {"kind", "method", "exit"}
TYPES = {
    dict: "an object",
    list: "a list",
    str: "text",
    bool: "a boolean",
    int: "an integer",
    float: "a number",
    type(None): "null",
}


def shape(value, path="", found=None):
    """Maps each path in a JSON value, such as `.holders[].width`, to the types that it has."""
    found = defaultdict(set) if found is None else found
    key = path.rpartition(".")[2]
    is_name = key in NAMES and isinstance(value, str | int)
    found[path].add(repr(value) if is_name else TYPES[type(value)])
    if isinstance(value, dict):
        for name, inner in value.items():
            if name not in PASSING:
                shape(inner, f"{path}.{name}", found)
    elif isinstance(value, list):
        for inner in value:
            shape(inner, f"{path}[]", found)
    return found


def losses(old, new):
    """Says what a program that reads the JSON value `old` would miss in `new`."""
    old, new, gone = shape(old), shape(new), []
    for path, were in old.items():
        name, are = path or "the reply", new.get(path, set())
        if not are:
            if not any(path.startswith((f"{parent}.", f"{parent}[")) for parent in gone):
                gone.append(path)
                yield f"{name} is gone"
            continue
        # Whatever reads a number reads an integer too. Null says nothing of a field's type.
        if "a number" in were:
            were, are = (
                {kind.replace("an integer", "a number") for kind in s} for s in (were, are)
            )
        is_name = path.rpartition(".")[2] in NAMES
        if were - are - {"null"} or (are - were and were != {"null"} and not is_name):
            yield f"{name} was {' or '.join(sorted(were))}, is {' or '.join(sorted(are))}"


class Transcript:
    """The outcome and the JSON of each call in one run of a script."""

    def __init__(self):
        self.calls = {}

    def note(self, call, outcome, reply=None):
        while call in self.calls:
            call += " (again)"
        self.calls[call] = outcome, reply
        return reply


def compare(script, old_binary, new_binary):
    """Runs `script(binary, transcript)` for both. Gives the calls made, and the complaints."""
    old, new, complaints = Transcript(), Transcript(), []
    script(old_binary, old)
    require(old.calls, "the script made no calls")
    stopped = []
    try:
        script(new_binary, new)
    except Exception as error:  # noqa: BLE001
        stopped = [f"the script stopped after {len(new.calls)} calls: {explain(error)}"]
    for call, (outcome, reply) in old.calls.items():
        if call not in new.calls:
            complaints += [] if stopped else [f"`{call}` is gone"]
        elif new.calls[call][0] != outcome:
            complaints.append(f"`{call}` gave {outcome}, gives {new.calls[call][0]}")
        else:
            complaints += [f"`{call}`: {loss}" for loss in losses(reply, new.calls[call][1])]
    return list(old.calls), complaints + stopped
