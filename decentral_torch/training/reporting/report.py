"""What a run shows: TensorBoard, the progress bar, and the closing summary."""

import math
import sys
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams
from tqdm import tqdm

from decentral_torch.training.reporting import curves, events, masks, pictures
from decentral_torch.training.reporting.evaluation import Evaluation
from decentral_torch.training.reporting.findings import Findings
from decentral_torch.training.reporting.summary import rows_name, summary
from decentral_torch.training.tasks.classification import Answers, Classification
from decentral_torch.training.tasks.segmentation import Segmentation

_MOST_SITES = 40
_GROUPS = ("topology", "algorithm", "partition", "prox", "optimizer", "faults", "clock")
_TAGS = {
    "loss": "loss/train",
    "test_loss": "loss/test",
    "val_loss": "loss/validation",
    "auc": "two_classes/auc",
    "sensitivity": "two_classes/sensitivity",
    "specificity": "two_classes/specificity",
    "consensus_error": "model/consensus_error",
    "sparsity": "model/sparsity",
    "lr": "model/learning_rate",
    "rounds": "traffic/rounds",
    "bytes": "traffic/bytes",
    "simulated_seconds": "traffic/simulated_seconds",
    "agents_up": "network/agents_up",
    "links_up": "network/links_up",
    "distance": "distance/to_solution",
    "distance_bound": "distance/certified_bound",
}


class Report:
    """Only the leading process has one."""

    def __init__(self, run: Evaluation, folder: Path, choices: dict[str, str]) -> None:
        self._run = run
        self._method = run.method
        self._folder = folder
        self._choices = choices
        self._earlier = list(folder.glob("events.out.tfevents.*"))
        problem, step, score = run.problem, run.method.step, run.task.score
        self._tags = {
            **_TAGS,
            score: f"{score}/average_model",
            f"val_{score}": f"{score}/validation",
        }
        self._tags |= {f"{w}_agent_{score}": f"{score}/{w}_agent" for w in ("worst", "mean")}
        self._tags |= {f"{w}_own_{score}": f"{score}/{w}_on_own_rows" for w in ("worst", "mean")}
        self._tags["baseline"] = f"{score}/baseline"
        # Points that a crashed run logged after its last checkpoint are hidden.
        self._board = SummaryWriter(str(folder), purge_step=step + 1, max_queue=1000, flush_secs=5)
        self._curves = curves.Writer(folder, score, step)
        if step == 0:
            classes = problem.encoding["classes"]
            names = problem.names
            self._image("setup/graph", pictures.graph_picture(problem.topology, names))
            labels = pictures.labels_picture(problem.label_counts, names, classes)
            self._image("setup/labels", labels)
        config = yaml.safe_dump(problem.settings.config, allow_unicode=True, sort_keys=False)
        self._text("config", config)
        self._laid_out = False
        pause = 0.1 if sys.stderr.isatty() else 5
        self.bar = tqdm(
            total=problem.settings.steps,
            initial=step,
            unit="step",
            mininterval=pause,
            disable=run.method.is_direct,
        )

    def record(self, metrics: dict[str, Any]) -> None:
        values = {**metrics, **self._method.curves()}
        step = metrics["steps"]
        self._curves.add(metrics)
        for site, seconds in self._run.problem.federation.waits.items():
            self._board.add_scalar(f"seconds_waited_for/{site}", seconds, step)
        if "distance" in values and not self._laid_out:
            chart = {"log10 of the distance and its bound": ["Multiline", ["log10_.*"]]}
            self._board.add_custom_scalars({"Certificate": chart})
            self._laid_out = True
        for name in self._run.other_scores:
            self._tags.setdefault(name, f"scores/{name}")
        for key, tag in self._tags.items():
            if (value := values.get(key)) is not None:
                self._board.add_scalar(tag, value, step)
                if key.startswith("distance") and value > 0:
                    self._board.add_scalar(f"log10_{tag}", math.log10(value), step)
        for name, value in values.get(getattr(self._run.task, "by_class", ""), {}).items():
            if value is not None:
                self._board.add_scalar(f"{self._run.task.score}_by_class/{name}", value, step)
        shown = [key for key in ("loss", self._run.task.score) if metrics[key] is not None]
        self.bar.set_postfix({key: f"{metrics[key]:.4g}" for key in shown}, refresh=False)

    def conclude(self, metrics: dict[str, Any], model: nn.Module, found: Findings) -> str:
        run, settings = self._run, self._method.settings
        plain = ("steps", "seed", "local_steps", "schedule", "weight_decay")
        chosen = self._choices | {key: getattr(settings, key) for key in plain}
        chosen |= {**self._method.chosen(), "agents": run.problem.topology.num_agents}
        chosen["batch_size"] = str(settings.batch_size or "full")
        for group in _GROUPS:
            keys = settings.options if group == "optimizer" else settings.config.get(group) or {}
            chosen |= {f"{group}.{k}": v for k, v in keys.items() if isinstance(v, int | float)}
        final = {f"final/{key}": metrics[key] for key in self._tags if metrics.get(key) is not None}
        for file in self._earlier:
            events.drop_hyperparameters(file)
        # add_hparams would open a second log.
        for entry in hparams(chosen, final):
            self._board._get_file_writer().add_summary(entry)
        for tag, value in final.items():
            self._board.add_scalar(tag, value, self._method.step)
        self._by_site(metrics.get("sites", {}))
        self._answers(metrics)
        if isinstance(run.task, Segmentation) and len(run.test):
            self._image("results/masks", masks.of_a_few(run.problem, model, run.test))
        for tag, picture in found.pictures.items():
            self._image(tag, picture)
        words = summary(run, metrics, self._folder, found)
        self._text("summary", words)
        return words

    def _by_site(self, sites: dict[str, Any]) -> None:
        keys = (self._run.task.score, "baseline", *self._run.other_scores)
        for site, result in list(sites.items())[:_MOST_SITES]:
            for key in (key for key in keys if result.get(key) is not None):
                self._board.add_scalar(f"sites_{key}/{site}", result[key], self._method.step)

    def _answers(self, metrics: dict[str, Any]) -> None:
        run = self._run
        title = f"{rows_name(self._run)} rows"
        encoding = run.problem.encoding
        y, output = run.answers
        if "auc" in metrics and isinstance(run.task, Classification):
            self._roc(title)
        own = metrics.get("sites", {}).get(metrics.get("site"), {})
        if curve := metrics.get("calibration") or own.get("calibration"):
            where = "" if "calibration" in metrics else f" at {metrics['site']}"
            self._image("results/calibration", pictures.calibration_picture(curve, title + where))
        if np.any(confusion := np.array(metrics.get("confusion", 0))):
            picture = pictures.confusion_picture(confusion, encoding["classes"], title)
            self._image("results/confusion", picture)
        if run.task.is_quadratic and len(y):
            target = encoding.get("target", {"name": "y", "scale": 1, "mean": 0})
            both = np.array([y.numpy(), output[:, 0].numpy()], float)
            truth, said = both * target["scale"] + target["mean"]
            title += f" at {metrics['site']}" if "site" in metrics else ""
            picture = pictures.truth_picture(truth, said, target["name"], title)
            self._image("results/predictions", picture)

    def _roc(self, title: str) -> None:
        """Where no total has rows by their odds, it is of the rows here, with any site effects."""
        run, tally = self._run, self._run.tally
        if "ranks" not in tally:
            y, output = run.answers
            answers = Answers.of(output, y)
            counts = {"ranks": answers.ranked(), "confusion": answers.confusion(2)}
            tally = {key: torch.from_numpy(value) for key, value in counts.items()}
            tally |= {"train": run.tally["train"], "test": run.task.spread(y)}
            if site := run.problem.federation.site:
                title += f" at {site}"
            elif run.shifts:
                title += ", with site effects"
        if (scores := run.task.scores(tally, tally["train"]))["auc"] is not None:
            self._image("results/roc", pictures.roc_picture(tally["ranks"].numpy(), scores, title))

    def _image(self, tag: str, picture: np.ndarray) -> None:
        self._board.add_image(tag, picture, self._method.step, dataformats="HWC")

    def close(self) -> None:
        self.bar.close()
        self._board.close()

    def _text(self, tag: str, text: str) -> None:
        # As a code block, so that users' names are never read as Markdown or HTML.
        self._board.add_text(tag, textwrap.indent(text, "    "), self._method.step)
