"""What the launcher and the command line say, without starting MPI or PETSc."""

import os
import re


def launched_rank() -> int:
    return max(int(os.environ.get(name, 0)) for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"))


def split_petsc_options(words: list[str]) -> tuple[dict[str, str | None], list[str]]:
    """PETSc's options, which have one dash, a long name and perhaps a value; and the other words."""
    options: dict[str, str | None] = {}
    others = []
    waiting = None
    for word in words:
        if re.fullmatch(r"-[a-zA-Z]\w+", word):
            options[word], waiting = None, word
            continue
        if waiting and not re.match(r"-[-a-zA-Z]", word):
            options[waiting] = word
        else:
            others.append(word)
        waiting = None
    return options, others
