"""Which flags a message may name: those of the running command, and of any command that the message itself names."""

import logging
import re
import warnings
from contextlib import contextmanager
from functools import cache


@cache
def commands():
    """The flags of each command, by its words."""
    from typer.main import get_command

    from nowcast.cli.app import app

    def walk(command, words):
        yield (
            " ".join(words),
            {"--help", *(option for flag in command.params for option in (*flag.opts, *flag.secondary_opts))},
        )
        for name, below in getattr(command, "commands", {}).items():
            yield from walk(below, (*words, name))

    return dict(walk(get_command(app), ()))


def flags_in(text):
    return set(re.findall(r"(?<![-\w/])--[a-z][a-z-]*[a-z]", text))


def foreign_flags(text, command):
    named = [name for name in commands() if name and f"nowcast {name}" in text]
    return flags_in(text).difference(*(commands()[name] for name in ("", command, *named)))


@contextmanager
def messages_checked(arguments):
    """Fail if a note, a warning or the error of this command line names a flag that the command lacks."""
    from nowcast.core.errors import NowcastError
    from nowcast.core.progress import log

    words, said, show = [str(word) for word in arguments if word != "--verbose"], [], warnings.showwarning
    command = next((name for name in (" ".join(words[:2]), *words[:1]) if name in commands()), None)
    handler = logging.Handler(logging.INFO)
    handler.emit = lambda record: said.append(record.getMessage())

    def keep_and_show(message, category, *rest, **more):
        if category.__name__ == "NowcastWarning":
            said.append(str(message))
        show(message, category, *rest, **more)

    log.addHandler(handler)
    warnings.showwarning = keep_and_show
    try:
        yield
    except NowcastError as error:
        said.append(str(error))
        raise
    finally:
        log.removeHandler(handler)
        warnings.showwarning = show
        # The demo and a study relay the notes of the commands that they run.
        for text in said if command not in (None, "demo", "study") else ():
            assert not (foreign := foreign_flags(text, command)), f"nowcast {command} has no {foreign}: {text}"
