"""``decentral-study``."""

import argparse
import contextlib
import logging
import sys
from pathlib import Path
from typing import Any

import decentral_torch as dt
from decentral_torch.checks import explain

_OF_A_SITE = ("key", "listen", "proxy", "policy", "wait", "timeout")
_OF_A_FILE = ("sheet", "delimiter", "decimal", "encoding")


def main() -> None:
    options = _parser().parse_args()
    ours = logging.getLogger("decentral_torch")
    ours.addHandler(handler := logging.StreamHandler())
    ours.setLevel(logging.WARNING if options.preview else logging.INFO)
    try:
        status = _run(options)
    except (OSError, ValueError, dt.PeerError) as error:
        print(f"error: {explain(error)}", file=sys.stderr)
        status = 1 if isinstance(error, dt.PeerError) else 2
    except KeyboardInterrupt:
        status = 130
    finally:
        ours.removeHandler(handler)
    sys.exit(status)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="decentral-study",
        description="Run all the analyses of a plan as one site, or rehearse them here. After a "
        "crash, run the same command.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("plan", metavar="PLAN", help="the YAML file that all sites share")
    add("data", metavar="DATA", help="a table; or to rehearse, a folder with one for each site")
    add("--out", "--folder", metavar="FOLDER", help="for the report; by default under outputs/")
    add("--preview", action="store_true", help="print what would be sent, and send nothing")
    add("--roster", metavar="FILE", help="each real site's address and public key")
    add("--site", metavar="NAME", help="this site's name in the roster")
    add("--key", metavar="FILE", help="its secret key; NAME.key by default")
    add("--listen", metavar="HOST:PORT", help="what to bind, if not the roster's address")
    add("--proxy", metavar="URL", help="an HTTP proxy for calls out")
    add("--policy", metavar="FILE", help="rules to keep, beside those next to the key")
    add("--wait", metavar="SECONDS", type=float, help="for other sites; a day by default")
    add("--timeout", metavar="SECONDS", type=float, help="of silence that breaks a link; 60")
    for name in _OF_A_FILE:
        add(f"--{name}", help="of this site's file, where that cannot be told")
    return parser


def _run(options: argparse.Namespace) -> int:
    data = options.data.replace("{site}", options.site or "{site}")
    usual = Path("outputs", Path(options.plan).stem, options.site or "rehearsal")
    folder = Path((options.out or str(usual)).replace("{site}", options.site or "")).expanduser()
    source = Path(data).expanduser().resolve()
    if folder.resolve() == (source if source.is_dir() else source.parent):
        raise ValueError("the tables of the results would lie among the data; give another --out")
    reading = {name: getattr(options, name) for name in _OF_A_FILE}
    with _sites(options, folder) as sites:
        if options.preview:
            print(*dt.study.preview(options.plan, data, sites, **reading), sep="\n")
            return 0
        folder.mkdir(parents=True, exist_ok=True)
        study = dt.study.run(options.plan, data, sites, folder=folder, **reading)
    for name, finding in study.findings.items():
        print(f"{name}: {finding.title}")
    for warning in (*study.warnings, *study.own_warnings):
        print(f"warning: {warning}")
    print(f"The report is {folder / 'report.html'}")
    return int(bool(study.failed))


def _sites(options: argparse.Namespace, folder: Path) -> Any:
    own = {name: getattr(options, name) for name in _OF_A_SITE}
    if options.roster is None:
        if given := [name for name, value in (own | {"site": options.site}).items() if value]:
            raise ValueError(f"--{given[0]} is for a real site; give --roster too")
        return contextlib.nullcontext()
    if not options.site:
        raise ValueError("--roster needs --site NAME, this site's name in it")
    key = own.pop("key") or f"{options.site}.key"
    record = None if options.preview else folder / "sent.jsonl"
    return dt.Sites(options.roster, options.site, key, record=record, **own)
