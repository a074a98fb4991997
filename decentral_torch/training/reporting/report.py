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

from decentral_torch.checks import listing
from decentral_torch.training.reporting import commands, events, pictures
from decentral_torch.training.running.run import Run

_TAGS = {
    "loss": "loss/train",
    "test_loss": "loss/test",
    "accuracy": "accuracy/average_model",
    "worst_agent_accuracy": "accuracy/worst_agent",
    "mean_agent_accuracy": "accuracy/mean_agent",
    "rmse": "rmse/average_model",
    "worst_agent_rmse": "rmse/worst_agent",
    "mean_agent_rmse": "rmse/mean_agent",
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
        for key in values.keys() & _TAGS.keys():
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
        final = {f"final/{key}": value for key, value in metrics.items() if key in _TAGS}
        for file in self._earlier:
            events.drop_hyperparameters(file)
        # add_hparams would open a second log.
        for entry in hparams(chosen, final):
            self._board._get_file_writer().add_summary(entry)
        for tag, value in final.items():
            self._board.add_scalar(tag, value, run.step)
        summary = self._summary(metrics)
        self._text("summary", summary)
        return summary

    def close(self) -> None:
        self.bar.close()
        self._board.close()

    def _text(self, tag: str, text: str) -> None:
        # As a code block, so that users' names are never read as Markdown or HTML.
        self._board.add_text(tag, textwrap.indent(text, "    "), self._run.step)

    def _summary(self, m: dict[str, Any]) -> str:
        score = self._run.evaluation.score
        rows = "held-out" if self._run.evaluation.held_out else "training"

        def shown(value: float | None) -> str:
            return (
                "-" if value is None else f"{value:.1%}" if score == "accuracy" else f"{value:.4g}"
            )

        worst = shown(m.get(f"worst_agent_{score}"))
        facts = {
            f"{rows} {score}": f"{shown(m.get(score))} (worst agent {worst})",
            "training loss": f"{m['loss']:.4g}",
            "consensus error": f"{m['consensus_error']:.3g}",
            "traffic": f"{m['rounds']:,} rounds, {m['bytes'] / 1e6:,.1f} MB",
        }
        update = "the fused kernel" if self._run.optimizer.fused else "tensor operations"
        if self._run.route:
            facts["ran by"] = f"the {self._run.route} route, and {update}"
        if "distance" in m:
            facts["distance to solution"] = f"{m['distance']:.3g}"
        if "absent" in m:
            facts["ended without"] = f"{listing(m['absent'])}, which the scores leave out"
        if len(m.get("groups", ())) > 1:
            facts["split"] = (
                f"into {len(m['groups'])} groups that trained apart; model.pt is their mean"
            )
        for site, result in list(m.get("sites", {}).items())[:20]:
            facts[f"at {site}"] = f"{shown(result[score])} on {result['test_rows']:,} {rows} rows"
        facts["files"] = f"{self._folder} (model.pt, summary.json, checkpoints)"
        facts["to look"] = commands.tensorboard(self._folder)
        width = max(map(len, facts))
        title = f"Trained {self._run.topology.num_agents} agents for {m['steps']:,} steps"
        title += f", as the site {m['site']}" if "site" in m else ""
        return "\n".join([title, *(f"  {key:<{width}}  {fact}" for key, fact in facts.items())])
