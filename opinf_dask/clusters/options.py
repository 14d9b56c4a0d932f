"""What a queue's options are about, so that two spellings of one request never meet in a script."""

import re

# Patterns for the start of one option. A resource list is first split into an option for each.
_TOPICS = {
    "slurm": {
        "name": r"-J|--job-name",
        "queue": r"-p|--partition",
        "account": r"-A|--account",
        "tasks": r"-n|--ntasks(?![\w-])",
        "cores": r"-c|--cpus-per-task",
        "memory": r"--mem(?![\w-])|--mem-per-",
        "walltime": r"-t|--time(?![\w-])",
        "output": r"-o|--output",
        "--qos": r"-q",
        "--constraint": r"-C",
        "--clusters": r"-M|--cluster(?![\w-])",
    },
    "pbs": {
        "name": r"-N",
        "queue": r"-q",
        "account": r"-A",
        "cores": r"-l (select|nodes|ncpus|procs)=",
        "memory": r"-l (select|p?v?mem)=",
        "walltime": r"-l walltime=",
    },
    "sge": {
        "name": r"-N",
        "queue": r"-q",
        "account": r"-P",
        "walltime": r"-l [hs]_rt=",
    },
    "lsf": {
        "name": r"-J",
        "queue": r"-q",
        "account": r"-P",
        "cores": r"-n\s*\d",
        "span": r"-R.*span\[",
        "memory": r"-M",
        "reservation": r"-R.*rusage\[[^]]*\bmem=",
        "walltime": r"-W(?!e)",
        "output": r"-oo?\b",
    },
}


def split(line: str) -> list[str]:
    """The options on a line, with one for each entry of a resource list such as ``-l a=1,b=2``."""
    options: list[str] = []
    for word in re.findall(r"""(?:"[^"]*"|'[^']*'|\S)+""", line):
        if options and not re.match(r"--?[A-Za-z]", word):
            word = f"{options.pop()} {word}"
        if resources := re.fullmatch(r"-l ?([^\s'\"]+)", word):
            options += [f"-l {resource}" for resource in resources[1].split(",")]
        else:
            options.append(word)
    return options


def topics(kind: str, *options: str) -> set[str]:
    """What these options set: a word such as ``"memory"``, or else the option's own name."""
    found = set()
    for option in (part for whole in options for part in split(whole)):
        known = {topic for topic, start in _TOPICS[kind].items() if re.match(start, option)}
        # Lists and requirements add up, so only one and the same entry is a repetition.
        name = re.match(r"-l [^=]*|-R.*|-[vW] .*|[^\s=]*", option)
        found |= known or {name[0] if name else option}
    return found
