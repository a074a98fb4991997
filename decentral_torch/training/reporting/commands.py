"""Text for the user's terminal: commands that can be pasted, and letters that it may lack."""

import io
import shlex
import shutil
import subprocess
import sys
from pathlib import Path


def for_shell(argument: object) -> str:
    """cmd.exe would keep single quotes as part of the argument."""
    text = str(argument)
    return subprocess.list2cmdline([text]) if sys.platform == "win32" else shlex.quote(text)


def tensorboard(folder: Path) -> str:
    # It is not on the PATH when the environment was never activated.
    beside = shutil.which("tensorboard", path=Path(sys.executable).parent)
    program = for_shell(beside) if beside and not shutil.which("tensorboard") else "tensorboard"
    return f"{program} --logdir {for_shell(folder)}"


def print_any_text() -> None:
    """On Windows, output that goes to a file is in a code page, which lacks most letters."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "replace":
        sys.stdout.reconfigure(errors="backslashreplace")
