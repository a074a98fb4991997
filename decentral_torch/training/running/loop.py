"""The training loop, as each process runs it."""

import logging
import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
import yaml

from decentral_torch.federation.processes import CutOff, PeerError
from decentral_torch.training import conventions, saved
from decentral_torch.training.methods.optimizer import Run
from decentral_torch.training.reporting import coefficients, verdict
from decentral_torch.training.reporting.commands import for_shell
from decentral_torch.training.reporting.report import Report
from decentral_torch.training.running import checkpoints, torchrun
from decentral_torch.training.running.folder import claimed
from decentral_torch.training.running.processes import Processes
from decentral_torch.training.setup.company import Company
from decentral_torch.training.setup.settings import Config

log = logging.getLogger(__name__)

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(Exception):
    """A signal ended the run, after a checkpoint. The argument is its number."""


def train(config: Config, folder: Path, choices: dict[str, str], processes: Processes) -> None:
    with ExitStack() as cleanup:
        source = checkpoint = report = None
        with processes.together():
            if processes.leads:
                source = cleanup.enter_context(claimed(folder, config["resume"]))
                cleanup.enter_context(_logging_to(folder / "train.log"))
            began = checkpoints.conventions_of(source) if source else None
        if config.get("conventions", 1) is None:
            config = {**config, "conventions": processes.gather(began)[0] or conventions.CURRENT}
        with processes.together():
            company = None
            if config["backend"]["name"] == "sites":
                company = Company(config, config["backend"]["timeout"])
                cleanup.enter_context(company.sites)
                company.remember(source)
        run = Run(config, processes, company)
        with processes.together():
            if source:
                checkpoint = checkpoints.find(source, run.identity, run.settings.steps)
            if processes.leads and not checkpoint and (source or torchrun.restarts()):
                log.warning(
                    "%s%s has no checkpoint yet, so the run starts from the beginning",
                    "the job was restarted, but " * bool(torchrun.restarts()),
                    source or folder,
                )
            if processes.leads:
                with saved.atomically(folder / "config.yaml") as file:
                    file.write(yaml.safe_dump(config, allow_unicode=True, sort_keys=False).encode())
            if company:
                company.save(folder)
        checkpoints.restore(run, checkpoint)
        del checkpoint
        stop = cleanup.enter_context(Stop(processes, company.interrupt if company else None))
        if processes.leads:
            report = Report(run, folder, choices)
            cleanup.callback(report.close)

        started = time.perf_counter()
        run_steps(run, folder, report, stop)
        metrics, model = run.evaluation(run.replicas, run.optimizer, run.step, final=True)
        if not math.isfinite(metrics["loss"] + metrics["consensus_error"]):
            raise FloatingPointError(
                f"training diverged: the loss is not finite; {verdict.lower_lr(run)}"
            )
        if report:
            report.record(metrics)
            metrics |= {"lr": run.choice.lr, "seconds": time.perf_counter() - started}
            metrics |= run.absences()
            if (confusion := run.evaluation.closing.confusion).size:
                metrics["confusion"] = confusion.tolist()
            metrics["warnings"] = verdict.warnings(run, metrics)
            saved.write_json(
                folder / "encoding.json", {"version": saved.ENCODING_VERSION, **run.encoding}
            )
            with saved.atomically(folder / "model.pt") as file:
                torch.save(model.cpu().state_dict(), file)
            if run.settings.linear:
                coefficients.write(folder / "coefficients.csv", model, run.encoding)
            saved.write_json(folder / "summary.json", metrics)
            report.bar.close()
            log.info("%s", report.conclude(metrics))
        processes.gather(None)  # nobody hangs up while another still listens
        if diverged := verdict.divergence(run, metrics):
            raise FloatingPointError(diverged)


def run_steps(run: Run, folder: Path, report: Report | None, stop: "Stop") -> None:
    settings, where = run.settings, for_shell(f"resume={folder}")
    while run.step < settings.steps:
        before, cut_off = run.step, None
        try:
            run.advance()
        except FloatingPointError as error:
            fault = str(error).rpartition(";")[0]
            raise FloatingPointError(
                f"training diverged: {fault}; {verdict.lower_lr(run)}"
            ) from error
        except CutOff as error:
            cut_off = error
        last = run.step >= settings.steps

        def is_due(every: float, before: int = before) -> bool:
            return run.step // every > before // every

        if is_due(settings.eval_every) and not last:
            metrics, _ = run.evaluation(run.replicas, run.optimizer, run.step, final=False)
            if report:
                report.record(metrics)
        if report:
            report.bar.update(run.step - before)
        received = 0 if last else stop.poll()
        if received or last or cut_off or is_due(settings.checkpoint_every or math.inf):
            checkpoints.save(run, folder)
        if report and (received or cut_off):
            report.bar.close()
        if received:
            log.info("Stopped at step %d. To continue, repeat the command with %s", run.step, where)
            raise Stopped(received)
        if cut_off:
            raise PeerError(
                f"{cut_off}; step {run.step} is saved, so repeat the command with {where}"
            )


class Stop:
    """Turns Ctrl-C and SIGTERM into a step at which all processes stop together."""

    def __init__(self, processes: Processes, interrupt: Callable[[], None] | None = None) -> None:
        self._processes, self._interrupt, self._received = processes, interrupt, 0
        self._stride = self._left = 1
        self._asked = time.monotonic()

    def __enter__(self) -> "Stop":
        self._previous = [signal.signal(number, self._note) for number in STOP_SIGNALS]
        return self

    def __exit__(self, *_: Any) -> None:
        for number, handler in zip(STOP_SIGNALS, self._previous, strict=True):
            signal.signal(number, handler)

    def poll(self) -> int:
        """The signal that any process got, or 0. Processes confer about twice a second."""
        if self._processes.size == 1:
            return self._received
        self._left -= 1
        if self._left:
            return 0
        votes = self._processes.gather([self._received, time.monotonic() - self._asked])
        received, elapsed = map(max, zip(*votes, strict=True))
        self._stride = self._left = max(1, int(self._stride * min(4, 0.5 / max(elapsed, 1e-6))))
        self._asked = time.monotonic()
        return int(received)

    def _note(self, number: int, _: Any) -> None:
        if self._received and self._processes.size == 1:
            raise KeyboardInterrupt  # a second one does not wait for the checkpoint
        self._received = self._received or number
        if self._interrupt:
            self._interrupt()


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    handler, logger = (
        logging.FileHandler(path, encoding="utf-8"),
        logging.getLogger("decentral_torch"),
    )
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        handler.close()
