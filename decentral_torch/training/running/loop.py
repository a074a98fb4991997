"""The training loop, as each process runs it."""

import logging
import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from decentral_torch.federation import CutOff, Federation, Forbidden, PeerError, Refusal
from decentral_torch.tables.schema import codebook
from decentral_torch.training import methods, saved
from decentral_torch.training.reporting import findings, verdict
from decentral_torch.training.reporting.commands import for_shell
from decentral_torch.training.reporting.evaluation import Evaluation
from decentral_torch.training.reporting.report import Report
from decentral_torch.training.running import checkpoints, outgoing, results, torchrun
from decentral_torch.training.running.checkpoints import Identity
from decentral_torch.training.running.early_stop import EarlyStop
from decentral_torch.training.running.endings import BAD_INPUT
from decentral_torch.training.running.folder import claimed
from decentral_torch.training.running.pace import ticking
from decentral_torch.training.running.stopping import Stop, Stopped
from decentral_torch.training.setup import terms
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Config, Settings

log = logging.getLogger(__name__)

_WORTH_A_THREAD = 1 << 22  # multiplications in a step


def train(
    config: Config,
    folder: Path,
    choices: dict[str, str],
    federation: Federation,
    without: int | None = None,
) -> None:
    """The agent ``without`` is only scored."""
    with ExitStack() as cleanup:
        source = report = None
        with federation.together(*BAD_INPUT):
            if federation.leads:
                source = cleanup.enter_context(claimed(folder, config["resume"]))
                cleanup.enter_context(_logging_to(folder / "train.log"))
            evaluation, identity, stopper = _prepare(config, folder, source, federation, without)
        method = evaluation.method
        cleanup.callback(method.problem.feed.close)
        stop = cleanup.enter_context(Stop(federation))
        choices = choices | {"algorithm": method.problem.algorithm or choices.get("algorithm", "")}
        if federation.leads:
            report = Report(evaluation, folder, choices)
            cleanup.callback(report.close)

        started = time.perf_counter()
        with _threads_for(method):
            run_steps(evaluation, identity, folder, report, stop, stopper)
        metrics, model = _last_scores(evaluation, folder, stopper)
        own_layers = results.own_layers(method)
        if report:
            saved.write_own_layers(folder, own_layers)
            report.record(metrics)
            metrics |= {"lr": method.chosen().get("lr"), "seconds": time.perf_counter() - started}
            metrics["algorithm"] = choices["algorithm"]
            found = findings.of(method, model)
            results.write(evaluation, metrics, model, found, folder)
            report.bar.close()
            log.info("%s", report.conclude(metrics, model, found))
        federation.crew.gather(None)  # nobody hangs up while another still listens
        if diverged := verdict.divergence(evaluation, metrics):
            raise FloatingPointError(diverged)


def _prepare(
    config: Config, folder: Path, source: Path | None, federation: Federation, without: int | None
) -> tuple[Evaluation, Identity, EarlyStop | None]:
    """The run at its first step, or where ``source`` left it, and its checkpoints' identity."""
    checkpoint = checkpoints.find(source) if source else None
    crew = federation.crew
    began = checkpoint.get("conventions", 1) if checkpoint else terms.conventions_of(source)
    began = crew.deal(lambda rank: began)
    if config.get("conventions", 1) is None:
        config = {**config, "conventions": began}
    settings = Settings(config)
    problem = Problem(
        settings,
        federation,
        source,
        folder if federation.leads else None,
        outgoing.of_a_run,
        without,
    )
    evaluation = Evaluation(method := methods.for_problem(problem))
    stopper = EarlyStop(evaluation) if settings.early_stop else None
    identity = problem.identity() | method.identity()
    pace = {key: str(getattr(settings, key)) for key in ("eval_every", "checkpoint_every")}
    crew.agree("the run", identity | pace)
    with federation.together(*BAD_INPUT):
        if checkpoint:
            checkpoints.check(checkpoint, method, identity)
        elif federation.leads and (source or torchrun.restarts()):
            what = str(source or folder)
            if torchrun.restarts():
                what = f"the job was restarted, but {what}"
            log.warning("%s has no checkpoint yet, so the run starts from the beginning", what)
        if federation.leads:
            saved.write_config(folder, config)
            terms.save(federation.agreed, folder)
            if problem.earlier and not method.only_scores:
                problem.earlier.save(folder)
            if (
                settings.source.has_codebook
                and config["data"].get("codebook") is None
                and not method.only_scores
            ):
                codebook.write(folder, problem.encoding)
    del problem.data
    checkpoints.restore(method, checkpoint)
    if stopper:
        stopper.restore(checkpoint)
    return evaluation, identity, stopper


def run_steps(
    evaluation: Evaluation,
    identity: Identity,
    folder: Path,
    report: Report | None,
    stop: Stop,
    stopper: EarlyStop | None = None,
) -> None:
    method, settings = evaluation.method, evaluation.method.settings
    where = for_shell(f"resume={folder}")

    def is_done() -> bool:
        return method.is_done() or bool(stopper and stopper.has_run_out)

    if stopper:
        stopper.consider()
    while not is_done():
        before = method.step
        cut_off = None
        try:
            with ticking(method):
                method.advance()
            if stopper:
                stopper.consider()
        except FloatingPointError as error:
            fault = str(error).rpartition(";")[0] or error
            raise FloatingPointError(f"training diverged: {fault}; {method.remedy()}") from error
        except CutOff as error:
            cut_off = error
        step = method.step
        last = is_done()
        if step // settings.eval_every > before // settings.eval_every and not last:
            metrics, _ = evaluation(final=False)
            if report:
                report.record(metrics)
        if report:
            report.bar.update(step - before)
        received = 0 if last else stop.poll()
        every = settings.checkpoint_every or math.inf
        if received or last or cut_off or step // every > before // every:
            checkpoints.save(method, identity, folder, stopper)
        if report and (received or cut_off):
            report.bar.close()
        if received:
            log.info("Stopped at step %d. To continue, repeat the command with %s", step, where)
            raise Stopped(received)
        if cut_off:
            kind = Refusal if isinstance(cut_off, Forbidden) else PeerError
            raise kind(f"{cut_off}; step {step} is saved, so repeat the command with {where}")


def _last_scores(
    evaluation: Evaluation, folder: Path, stopper: EarlyStop | None
) -> tuple[dict[str, Any], nn.Module]:
    try:
        best = stopper.go_back() if stopper else {}
        metrics, model = evaluation(final=True)
        return metrics | best, model
    except PeerError as error:
        raise (Refusal if isinstance(error, Forbidden) else PeerError)(
            f"training is over and saved, but its ending failed: {error}. To get the joint model, "
            f"repeat the command everywhere with {for_shell(f'resume={folder}')}"
        ) from error


@contextmanager
def _threads_for(method: methods.Method) -> Iterator[None]:
    """A second thread gains a small step nothing, and spins on a core that the links need."""
    before = torch.get_num_threads()
    is_given = "OMP_NUM_THREADS" in os.environ
    is_small = method.problem.step_size < _WORTH_A_THREAD and not (is_given or method.is_direct)
    torch.set_num_threads(1 if is_small else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    handler = logging.FileHandler(path, encoding="utf-8")
    logger = logging.getLogger("decentral_torch")
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        handler.close()
