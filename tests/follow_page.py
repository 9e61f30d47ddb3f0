"""Follow a page of the manual in the working folder, as a reader would: ``python follow_page.py PAGE``.

A block that begins with a file's name is saved, and the others are run. Each script and command has a process of its
own, forked from this one to save the time of importing torch again.
"""

import multiprocessing
import re
import shlex
import sys
import tomllib
from pathlib import Path


def run(function, *arguments):
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        sys.exit(f"This failed: {arguments[0]}")


def script(source):
    sys.path.insert(0, str(Path.cwd()))
    exec(source, {"__name__": "__main__"})


def install(project):
    """What pip leaves behind, in a folder of our own."""
    record = Path("site-packages", "reader-1.0.dist-info")
    record.mkdir(parents=True)
    (record / "METADATA").write_text("Name: reader\nVersion: 1.0\n")
    for group, points in project["project"]["entry-points"].items():
        (record / "entry_points.txt").write_text("\n".join([f"[{group}]", *map(" = ".join, points.items())]))
    for module in project["tool"]["setuptools"]["py-modules"]:
        Path(f"{module}.py").rename(record.parent / f"{module}.py")
    sys.path.append(str(record.parent.resolve()))


if __name__ == "__main__":
    import nowcast.pipeline.forecast.batch.job
    import nowcast.pipeline.learn.train  # noqa: F401
    from nowcast.cli import main

    for language, block in re.findall(r"```(\w+)\n(.*?)```", Path(sys.argv[1]).read_text("utf-8"), re.DOTALL):
        if file := re.match(r"# (\w+\.\w+)\n", block):
            Path(file[1]).write_text(block)
            if language == "toml":
                install(tomllib.loads(block))
        elif language == "python":
            run(script, block)
        else:
            for line in block.splitlines():
                run(main, shlex.split(line.removeprefix("nowcast ")))
