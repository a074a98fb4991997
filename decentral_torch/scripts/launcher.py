"""``decentral-run``: a script as one real site, or as every site of a rehearsal."""

import argparse
import itertools
import os
import re
import sys
import tempfile
from pathlib import Path

from decentral_torch.checks import explain, real, whole
from decentral_torch.scripts.children import Child, supervise
from decentral_torch.scripts.launch import Launch

_DONE = "done"  # in a rehearsal's folder: every site ended well


def main() -> None:
    options = _parser().parse_args()
    try:
        status = _run(options)
    except (OSError, ValueError) as error:
        print(f"error: {explain(error)}", file=sys.stderr)
        status = 2
    except KeyboardInterrupt:
        status = 130
    sys.exit(status)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="decentral-run",
        description="Run a script that calls dt.federate as one site, or rehearse all the sites "
        "here. {site} in an argument becomes the site's name. After a crash, run the same command.",
        allow_abbrev=False,
    )
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--rehearse", metavar="A,B,C", help="these sites, all on this machine")
    where.add_argument("--roster", metavar="FILE", help="each real site's address and public key")
    add = parser.add_argument
    add("--site", metavar="NAME", help="this site's name in the roster")
    add("--key", metavar="FILE", help="its secret key; NAME.key by default")
    add("--listen", metavar="HOST:PORT", help="what to bind, if not the roster's address")
    add("--proxy", metavar="URL", help="an HTTP proxy for calls out")
    add("--policy", metavar="FILE", help="rules to keep, beside those next to the key")
    add("--folder", help="for checkpoints, the record and TensorBoard; by default under outputs/")
    add("--restarts", metavar="N", type=int, default=0, help="start a crashed site again, N times")
    add("--wait", metavar="SECONDS", type=float, help="for other sites; a day at the start")
    add("--timeout", metavar="SECONDS", type=float, help="of silence that breaks a link; 60")
    add("script", help="a Python file")
    add("arguments", nargs=argparse.REMAINDER, help="for the script")
    return parser


def _run(options: argparse.Namespace) -> int:
    whole("--restarts", options.restarts, 0)
    for name in ("wait", "timeout"):
        if (seconds := getattr(options, name)) is not None:
            real(f"--{name}", seconds, positive=True)
    names = _names(options)
    for script in {options.script.replace("{site}", name) for name in names}:
        if not Path(script).is_file():
            raise ValueError(f"there is no script {script}; the launcher's flags come before it")
    folder = _folder(options)
    with tempfile.TemporaryDirectory(prefix="decentral-run-") as notes:
        launches = _launches(options, names, folder, notes)
        threads = max(1, _cores() // len(names))
        shared = {"OMP_NUM_THREADS": str(threads)} if options.rehearse else {}
        children = []
        for launch in launches:
            words = [options.script, *options.arguments]
            command = [sys.executable, *(word.replace("{site}", launch.site) for word in words)]
            environment = {**shared, **os.environ, "PYTHONUNBUFFERED": "1", **launch.environment}
            children.append(Child(launch, command, environment, options.restarts))
        print(f"Checkpoints, the record and TensorBoard's curves go to {folder}", flush=True)
        status = supervise(children)
    if options.rehearse and not (options.folder or status) and folder.is_dir():
        (folder / _DONE).touch()
    return status


def _names(options: argparse.Namespace) -> list[str]:
    if options.roster is not None:
        if not options.site:
            raise ValueError("--roster needs --site NAME, this site's name in it")
        return [options.site]
    for flag in ("site", "key", "listen", "proxy"):
        if getattr(options, flag):
            raise ValueError(f"--{flag} is for a real site, and a rehearsal needs none")
    names = [name.strip() for name in options.rehearse.split(",")]
    are_plain = all(re.fullmatch(r"\w[\w .-]*", name) for name in names)
    if not are_plain or len({name.casefold() for name in names}) < max(2, len(names)):
        raise ValueError(
            "--rehearse takes two or more different names, as in north,south,east; "
            f"got {options.rehearse!r}"
        )
    return names


def _folder(options: argparse.Namespace) -> Path:
    """A rehearsal takes a new one, unless the last has yet to end well."""
    if options.folder:
        return Path(options.folder).expanduser()
    stem = Path("outputs", Path(options.script).stem)
    if not options.rehearse:
        return stem / options.site
    folders = (stem / f"rehearsal-{number}" for number in itertools.count(1))
    return next(folder for folder in folders if not (folder / _DONE).exists())


def _launches(
    options: argparse.Namespace, names: list[str], folder: Path, notes: str
) -> list[Launch]:
    from decentral_torch import Sites  # it loads torch, which --help need not wait for

    is_rehearsal = options.roster is None
    roster = Sites.rehearsal(names, notes) if is_rehearsal else options.roster
    launches = []
    for name in names:
        key = Path(notes, f"{name}.key") if is_rehearsal else options.key or f"{name}.key"
        own = folder / name if is_rehearsal and "{site}" not in str(folder) else folder
        policy = options.policy and _path(options.policy, name)
        settings = {"listen": options.listen, "proxy": options.proxy, "policy": policy}
        settings |= {"wait": options.wait, "timeout": options.timeout}
        files = _path(roster, name), _path(key, name)
        Sites(files[0], name, files[1], **settings)  # a fault shows before the script's slow start
        launches.append(Launch(name, *files, _path(own, name), notes, is_rehearsal, **settings))
    return launches


def _path(path: str | Path, site: str) -> str:
    """In full, since the script may change its folder."""
    return str(Path(str(path).replace("{site}", site)).expanduser().absolute())


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


if __name__ == "__main__":
    main()
