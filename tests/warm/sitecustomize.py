"""Hands each Python that a test starts to server.py, which has torch imported already.

This process stays as its stand-in: it passes signals on, and ends when and as that one does.
"""

import json
import os
import signal
import socket
import sys


def hand_over(address, words):
    files = [n for n in map(int, os.listdir("/dev/fd")) if os.path.exists(f"/dev/fd/{n}")]
    deaf = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    job = [words, dict(os.environ), os.getcwd(), sys.path, os.getppid(), files, deaf]
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], files)
        server.sendall(json.dumps(job).encode() + b"\n")
        for file in files:  # so that a pipe's reader sees it close
            os.close(file)
        answers = server.makefile()
        pid = int(answers.readline())
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, _: os.kill(pid, number))
        status = int(answers.readline())
    if status < 0:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(status)


_words = [word for word in sys.orig_argv[1:] if word not in ("-u", "-B")]
_plain = _words and (_words[0] in ("-c", "-m") or not _words[0].startswith("-"))
_wanted = _plain and os.environ.get("WARM_PYTHON") and "resource_tracker" not in str(_words)
if _wanted and not os.environ.pop("COLD_PYTHON", None):  # which holds for one process alone
    hand_over(os.environ["WARM_PYTHON"], _words)
