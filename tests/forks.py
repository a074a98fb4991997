"""A script's sites as forks of this process, which has its imports, and crashes at chosen moments.

It stands in for decentral-run, which would import a framework anew for each life of each site.
This process must not have opened a link itself, so a test runs `python -m forks JOBS`.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import torch

import decentral_torch as dt
from decentral_torch.scripts.launch import AGAIN, GONE, Launch

MOMENTS = ("message", "training", "validation", "end")


def preload(*modules):
    usual = ("torch._dynamo", "torch.utils.tensorboard", "decentral_torch.scripts.run")
    for name in (*usual, *modules):
        importlib.import_module(name)
    gc.freeze()


def count_moments(crash):
    """Messages, calls of a module in either mode, and any Python call once the end has begun."""
    from decentral_torch.federation.sites.network.session import Session
    from decentral_torch.scripts.member import Member

    seen = Counter()

    def note(moment):
        seen[moment] += 1
        if [moment, seen[moment]] == crash:
            os.kill(os.getpid(), signal.SIGKILL)

    def sending(session, raw, send=Session.send):
        note("message"), send(session, raw)

    def finishing(*arguments, finish=Member.finish):
        sys.setprofile(lambda frame, event, _: event == "call" and note("end"))
        finish(*arguments)

    Session.send, Member.finish = sending, finishing
    torch.nn.modules.module.register_module_forward_pre_hook(
        lambda *_: note("training" if torch.is_grad_enabled() else "validation")
    )
    return seen


def live(words, launch, crash):
    log = os.open(f"{launch.site}.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1), os.dup2(log, 2)
    sys.stdout.reconfigure(line_buffering=True)
    os.environ.update(launch.environment if launch.roster else {})
    sys.argv = [word.replace("{site}", launch.site) for word in words]
    sys.path.insert(0, os.path.dirname(sys.argv[0]))
    torch.set_num_threads(1)
    torch.seed(), np.random.seed()  # as in a new process
    atexit._clear()
    seen, status = count_moments(crash), 0
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as exit:
        status = exit.code
    except BaseException:
        sys.excepthook(*sys.exc_info())
        status = 1
    atexit._run_exitfuncs()
    sys.setprofile(None)
    if crash:  # this run had fewer such moments
        os.kill(os.getpid(), signal.SIGKILL)
    Path(f"{launch.site}.moments").write_text(json.dumps(seen))
    os._exit(status)


def rehearse(folder, words, names, victim=None, crash=None, everyone=False, pause=0, seconds=120):
    """Each site's status; one site runs as under plain python. The victim dies at the `crash`.

    That is a moment and its number. It is started again after the `pause`. With `everyone`, all
    die with it, and start again.
    """
    Path(folder).mkdir(parents=True, exist_ok=True)
    before = os.getcwd()
    os.chdir(folder)
    running, statuses, due = {}, {}, dict.fromkeys(names, 0)
    deadline = time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as notes:
        roster = str(dt.Sites.rehearsal(names, notes)) if names[1:] else ""
        launches = {
            name: Launch(name, roster, f"{notes}/{name}.key", f"runs/{name}", notes, True)
            for name in names
        }
        while (running or due) and time.monotonic() < deadline:
            for name in [name for name in due if due[name] <= time.monotonic()]:
                del due[name]
                sys.stdout.flush()
                if not (pid := os.fork()):
                    live(words, launches[name], crash and list(crash) if name == victim else None)
                running[name] = pid
            for name, pid in list(running.items()):
                ended, status = os.waitpid(pid, os.WNOHANG)
                if not ended:
                    continue
                del running[name]
                if victim is None and os.WIFSIGNALED(status):  # the script chose its own moment
                    due[name] = 0
                elif name == victim and crash and os.WIFSIGNALED(status):
                    crash, due[name] = None, time.monotonic() + pause
                    if everyone:
                        end(running)
                        os.chdir(before)
                        return rehearse(folder, words, names, seconds=seconds)
                elif launches[name].note(AGAIN).exists():
                    launches[name].note(AGAIN).unlink()
                    due[name] = 0
                else:
                    statuses[name] = os.waitstatus_to_exitcode(status)
                    launches[name].note(GONE).touch()
            time.sleep(0.005)
        end(running)
    os.chdir(before)
    return {name: statuses.get(name, "hung") for name in names}


def end(running):
    for pid in running.values():
        os.kill(pid, signal.SIGKILL)
    for pid in running.values():
        os.waitpid(pid, 0)


if __name__ == "__main__":
    modules, jobs = json.loads(sys.argv[1])
    preload(*modules)
    print(json.dumps([rehearse(**job) for job in jobs]))
