"""What a run shows: TensorBoard, the progress bar, and the closing summary."""

import math
import sys
import textwrap
from pathlib import Path
from typing import Any

import yaml
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams
from tqdm import tqdm

from decentral_torch.training.methods.optimizer import Run
from decentral_torch.training.reporting import events, pictures
from decentral_torch.training.reporting.summary import rows_name, summary

_MOST_SITES = 40
_TAGS = {
    "loss": "loss/train",
    "test_loss": "loss/test",
    "accuracy": "accuracy/average_model",
    "worst_agent_accuracy": "accuracy/worst_agent",
    "mean_agent_accuracy": "accuracy/mean_agent",
    "rmse": "rmse/average_model",
    "worst_agent_rmse": "rmse/worst_agent",
    "mean_agent_rmse": "rmse/mean_agent",
    "auc": "two_classes/auc",
    "sensitivity": "two_classes/sensitivity",
    "specificity": "two_classes/specificity",
    "consensus_error": "model/consensus_error",
    "sparsity": "model/sparsity",
    "lr": "model/learning_rate",
    "rounds": "traffic/rounds",
    "bytes": "traffic/bytes",
    "agents_up": "network/agents_up",
    "links_up": "network/links_up",
    "distance": "distance/to_solution",
    "distance_bound": "distance/certified_bound",
}


class Report:
    """Only the leading process has one."""

    def __init__(self, run: Run, folder: Path, choices: dict[str, str]) -> None:
        self._run, self._folder, self._choices = run, folder, choices
        self._earlier = list(folder.glob("events.out.tfevents.*"))
        # Points that a crashed run logged after its last checkpoint are hidden.
        self._board = board = SummaryWriter(
            str(folder), purge_step=run.step + 1, max_queue=1000, flush_secs=5
        )
        if run.step == 0:
            labels = pictures.labels_picture(run.label_counts, run.names, run.encoding["classes"])
            board.add_image(
                "setup/graph", pictures.graph_picture(run.topology, run.names), 0, dataformats="HWC"
            )
            board.add_image("setup/labels", labels, 0, dataformats="HWC")
        self._text(
            "config", yaml.safe_dump(run.settings.config, allow_unicode=True, sort_keys=False)
        )
        if run.choice.solution is not None:
            board.add_custom_scalars(
                {
                    "Certificate": {
                        "log10 of the distance and its bound": ["Multiline", ["log10_.*"]]
                    }
                }
            )
        pause = 0.1 if sys.stderr.isatty() else 5
        self.bar = tqdm(total=run.settings.steps, initial=run.step, unit="step", mininterval=pause)

    def record(self, metrics: dict[str, Any]) -> None:
        values = {**metrics, **self._run.up(), "lr": self._run.optimizer.param_groups[0]["lr"]}
        if values["baseline"] is not None:
            tag = f"{self._run.evaluation.score}/baseline"
            self._board.add_scalar(tag, values["baseline"], metrics["steps"])
        for key in (key for key in _TAGS if values.get(key) is not None):
            self._board.add_scalar(_TAGS[key], values[key], metrics["steps"])
            if key.startswith("distance") and values[key] > 0:
                self._board.add_scalar(
                    f"log10_{_TAGS[key]}", math.log10(values[key]), metrics["steps"]
                )
        shown = ("loss", self._run.evaluation.score)
        self.bar.set_postfix(
            {key: f"{metrics[key]:.4g}" for key in shown if key in metrics}, refresh=False
        )

    def conclude(self, metrics: dict[str, Any]) -> str:
        run, settings = self._run, self._run.settings
        chosen = {
            **self._choices,
            **{
                key: getattr(settings, key)
                for key in ("steps", "seed", "local_steps", "schedule", "weight_decay")
            },
            "optimizer": settings.optimizer_class.__name__.lower(),
            "agents": run.topology.num_agents,
            "lr": run.choice.lr,
            "rounds": run.choice.rounds,
            "chebyshev": run.chebyshev,
            "compression": settings.compression or "none",
            "batch_size": str(settings.batch_size or "full"),
        }
        for group in ("topology", "algorithm", "partition", "prox", "optimizer", "faults"):
            keys = settings.options if group == "optimizer" else settings.config.get(group) or {}
            chosen |= {f"{group}.{k}": v for k, v in keys.items() if isinstance(v, int | float)}
        final = {
            f"final/{key}": value
            for key in (*_TAGS, "baseline")
            if (value := metrics.get(key)) is not None
        }
        for file in self._earlier:
            events.drop_hyperparameters(file)
        # add_hparams would open a second log.
        for entry in hparams(chosen, final):
            self._board._get_file_writer().add_summary(entry)
        for tag, value in final.items():
            self._board.add_scalar(tag, value, run.step)
        self._by_site(metrics.get("sites", {}))
        self._answers(metrics)
        words = summary(run, metrics, self._folder)
        self._text("summary", words)
        return words

    def _by_site(self, sites: dict[str, Any]) -> None:
        keys = (self._run.evaluation.score, "baseline", "auc", "sensitivity", "specificity")
        for site, result in list(sites.items())[:_MOST_SITES]:
            for key in (key for key in keys if result.get(key) is not None):
                self._board.add_scalar(f"sites_{key}/{site}", result[key], self._run.step)

    def _answers(self, metrics: dict[str, Any]) -> None:
        run, drawn = self._run, {}
        answers, confusion, ranks, _ = run.evaluation.closing
        title = f"{rows_name(run)} rows"
        if ranks is not None and metrics["auc"] is not None:
            drawn["roc"] = pictures.roc_picture(ranks, metrics, title)
        if confusion.any():
            drawn["confusion"] = pictures.confusion_picture(
                confusion, run.encoding["classes"], title
            )
        if not run.encoding["classes"] and len(answers.truth):
            target = run.encoding.get("target", {"name": "y", "scale": 1, "mean": 0})
            both = [
                each * target["scale"] + target["mean"] for each in (answers.truth, answers.values)
            ]
            title += f" at {metrics['site']}" if "site" in metrics else ""
            drawn["predictions"] = pictures.truth_picture(both[0], both[1], target["name"], title)
        for name, picture in drawn.items():
            self._board.add_image(f"results/{name}", picture, run.step, dataformats="HWC")

    def close(self) -> None:
        self.bar.close()
        self._board.close()

    def _text(self, tag: str, text: str) -> None:
        # As a code block, so that users' names are never read as Markdown or HTML.
        self._board.add_text(tag, textwrap.indent(text, "    "), self._run.step)
