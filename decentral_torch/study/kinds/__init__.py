"""The kinds of analysis. A new one is a file here, and a line below."""

from decentral_torch.study.kinds.analysis import Analysis
from decentral_torch.study.kinds.describe import Describe
from decentral_torch.study.kinds.kaplan_meier import KaplanMeier
from decentral_torch.study.kinds.regression import FAMILIES, Regression

KINDS: dict[str, type[Analysis]] = {
    "describe": Describe,
    "kaplan_meier": KaplanMeier,
    **dict.fromkeys(FAMILIES, Regression),
}
