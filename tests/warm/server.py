"""Imports once what every process of the tests needs, and then forks for each of them."""

import contextlib
import fcntl
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import sys
import types

MODULES = [
    *("pytest", "torch._dynamo", "torch.distributed.run", "matplotlib.figure", "scipy.optimize"),
    *("decentral_torch.training.cli", "decentral_torch.training.running.launch"),
    *("decentral_torch.training.data.table", "matplotlib.backends.backend_agg"),
    *("decentral_torch.federation.sites.keys", "sklearn.datasets", "torch.distributed.tensor"),
]


def load():
    import hydra
    import shortcuts

    from decentral_torch.privacy import budget
    from decentral_torch.step.kernels import compiled

    for name in MODULES:
        importlib.import_module(name)
    compiled.kernel("float32"), compiled.kernel("float64"), compiled.kernel("float32", "sums")
    compiled.kernel("float64", "sums"), budget.epsilon_of(1, 1, 1, 0.1)
    shortcuts.take(os.path.dirname(os.environ["WARM_SERVER"]))
    with hydra.initialize_config_module("decentral_torch.configs", version_base="1.3"):
        hydra.compose("config", ["data=table", "data.drop=['a']", "backend=sites", "lr=0.1"])
    gc.freeze()


def next_job(listener):
    """It returns only in the process that is to run one. The server ends when its input does."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        caller, _ = listener.accept()
        if not gc.get_freeze_count():
            load()
        if not os.fork():
            break
        caller.close()
    else:
        os._exit(0)
    listener.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _, files, _, _ = socket.recv_fds(caller, 1, 200)
    with caller.makefile() as lines:
        job = json.loads(lines.readline())
    if not (pid := os.fork()):
        caller.close()
        return files, job
    with contextlib.suppress(OSError):
        for file in files:
            os.close(file)
        caller.sendall(b"%d\n" % pid)
        if caller in select.select([caller, os.pidfd_open(pid)], [], [])[0]:
            os.kill(pid, signal.SIGKILL)  # as its stand-in was
        caller.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    os._exit(0)


def become(files, words, environment, folder, path, parent, numbers, deaf):
    moved = [fcntl.fcntl(file, fcntl.F_DUPFD, max(numbers) + 1) for file in files]
    for file in files:
        os.close(file)
    for file, number in zip(moved, numbers, strict=True):
        os.dup2(file, number), os.close(file)
    sys.stdout, sys.stderr = (os.fdopen(number, "w", 1, closefd=False) for number in (1, 2))
    os.environ.clear(), os.environ.update(environment), os.chdir(folder)
    os.getppid = lambda: parent
    signal.signal(signal.SIGINT, signal.SIG_IGN if deaf else signal.default_int_handler)
    first = folder if words[0][0] == "-" else os.path.dirname(os.path.abspath(words[0]))
    sys.path[:] = [first, *path]
    if words[0] == "-c":
        sys.argv, sys.modules["__main__"] = ["-c", *words[2:]], types.ModuleType("__main__")
        exec(words[1], vars(sys.modules["__main__"]))
    elif words[0] == "-m":
        sys.argv = words[1:]
        sys.modules.pop(words[1], None)
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = words
        runpy.run_path(os.path.abspath(words[0]), run_name="__main__")


if __name__ == "__main__":
    given, job = next_job(socket.socket(fileno=int(sys.argv[1])))
    become(given, *job)
