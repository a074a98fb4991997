"""`model=timm` on Fashion-MNIST files sorted by label, against scikit-learn on the same features.

It downloads the network. Takes Hydra overrides.
"""

import sys
import tempfile

from sklearn.linear_model import LogisticRegression

from benchmarks import SMOKE, sized
from benchmarks.garments import write_classes
from benchmarks.runs import run_of
from benchmarks.timing import header, row
from decentral_torch.training.reporting.evaluation import Evaluation


def trained(*words):
    run = run_of(*words)
    while not run.is_done():
        run.advance()
    evaluation = Evaluation(run)
    return evaluation, f"{100 * evaluation(final=True)[0]['accuracy']:.1f}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = write_classes(f"{folder}/images", sized(10_000, 60))
        task = ["data=image_folder", f"data.path={path}", "data.size=96", "model=timm"]
        task += ["partition=sorted", *sys.argv[1:]]
        if SMOKE:
            from tests.imaging import write_backbone

            task.append(f"model.name={write_backbone(folder)}")
        header("training", "accuracy (%)")
        evaluation, score = trained(*task, "model.frozen=true")
        train, test = evaluation.problem.batches.rows, evaluation.test
        pooled = LogisticRegression(max_iter=5000).fit(train.x.numpy(), train.y.numpy())
        row("scikit-learn, pooled", f"{100 * pooled.score(test.x.numpy(), test.y.numpy()):.1f}")
        row("frozen, 16 agents on a ring", score)
        whole = ["agents=4", "algorithm=summed", *sized(["steps=300"], [])]
        row("whole, 4 agents on sums, 300 steps", trained(*task, *whole)[1])
